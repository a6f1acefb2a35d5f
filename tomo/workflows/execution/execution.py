"""The one place where a workflow meets MPI and its checkpoint."""

import json
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from tomo import _memory
from tomo._checks import Array, Record
from tomo._errors import InputError
from tomo._mpi import communicator_of, world
from tomo._progress import say
from tomo.geometry.grid import Grid
from tomo.geometry.rays import RaySet
from tomo.io.checkpoint import CheckpointFolder
from tomo.operators.operator import Operator
from tomo.operators.projector import projector
from tomo.solvers.checkpoint import Checkpoint
from tomo.solvers.stages import keeping
from tomo.workflows.execution.batches import Batches
from tomo.workflows.execution.interrupts import keeping_work
from tomo.workflows.options import RankOptions, ResumeOptions

_HELD_SHARE = 0.25  # of the free memory; larger results wait on disk


class Execution:
    """All ranks call each method. The first has the checkpoint, and writes the files."""

    def __init__(self, ranks: RankOptions, resuming: ResumeOptions, cleanup: ExitStack) -> None:
        use_world = ranks.mpi and ranks.comm is None
        self._communicator = world() if use_world else communicator_of(ranks.comm)
        self._split: Any = ranks.split or "auto"
        self._resuming, self._cleanup, self._checkpoint = resuming, cleanup, Checkpoint()
        self._folder: Path | None = None
        self.is_first = self._communicator.rank == 0

    @property
    def comm(self) -> Any:
        return self._communicator.comm

    def projector(self, grid: Grid, rays: RaySet, dtype: DTypeLike = np.float64) -> Operator:
        """Spread over the ranks."""
        return projector(grid, rays, dtype, comm=self._communicator.comm, split=self._split)

    def once(self, work: Callable[[], Record]) -> Record:
        """The first rank does the work, and tells the others."""
        with keeping(self._checkpoint):
            return self._communicator.from_first(work)

    def from_first(self, value: Any) -> Any:
        """For whatever JSON can hold."""
        return json.loads(
            str(self._communicator.from_first(lambda: {"json": json.dumps(value)})["json"])
        )

    def from_all(self, texts: list[str]) -> list[str]:
        """Only the first rank gets them."""
        if self._communicator.size == 1:
            return texts
        return [
            str(t) for one in self._communicator.collect({"texts": texts}) for t in one["texts"]
        ]

    def batches(self, *, together: bool) -> Batches:
        return Batches(self._communicator, self._checkpoint, together=together)

    def open(self, folder: Path | None, identity: Callable[[], Record], size: float = 0) -> bool:
        """Say whether an earlier run is taken up. `size` is the bytes that will be kept."""
        self._folder, resuming = folder, self._resuming
        if folder is None and resuming.given():
            raise InputError("the checkpoint lies beside the first output, so give output= too")
        if folder and self.is_first:
            self._checkpoint = own = CheckpointFolder(
                folder, identity(), resuming.checkpoint_every, resume=resuming.resume
            )
            return own.resumed
        if self.is_first and is_large(size):
            scratch = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory()))
            _require_room(scratch, 2 * size)
            self._checkpoint = CheckpointFolder(scratch, {}, np.inf, resume=False)
        return False

    @contextmanager
    def working(self, rescue: Callable[[list[Array]], object]) -> Iterator[None]:
        """After Ctrl-C, `rescue` gets the models that were being worked on."""

        def save() -> None:
            rescue(self._checkpoint.models())
            if self._checkpoint.names():
                say(f"the same command with --resume goes on from {self._folder}")

        with ExitStack() as stack:
            if self._folder:
                stack.enter_context(keeping_work(self._checkpoint, save, is_first=self.is_first))
            stack.enter_context(keeping(self._checkpoint.shared(self._communicator)))
            yield

    def close(self) -> None:
        """When the outputs are whole."""
        if isinstance(self._checkpoint, CheckpointFolder):
            self._checkpoint.remove()


def is_large(size: float) -> bool:
    return size > _HELD_SHARE * _memory.available()


def _require_room(folder: Path, size: float) -> None:
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"the run needs {_memory.in_words(size)} of disk, but the folder for temporary files "
            f"has {_memory.in_words(free)} free; give output=, or set TMPDIR"
        )
