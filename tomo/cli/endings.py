"""What a command prints: its summary, warnings and errors, each once and by one rank."""

from __future__ import annotations

import io
import json
import sys
import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stderr
from typing import TYPE_CHECKING, Any, NamedTuple

from tomo._errors import InputError, TomoWarning
from tomo._progress import say, say_compiling
from tomo_kernels import before_compiling

if TYPE_CHECKING:
    from tomo.records.result import Result
    from tomo.workflows.options import Request

BAD_INPUT, INTERRUPTED = 2, 130
_hushed = ExitStack()


class Command(NamedTuple):
    request: Request
    prints: bool

    def show(self, result: Result) -> None:
        if self.prints:
            print(json.dumps(result.summary) if self.request.outputs.json else result)


@contextmanager
def parsing() -> Iterator[None]:
    """Every rank finds the same fault in the arguments, so only the first shows it."""
    with _hushed:
        if "--mpi" in sys.argv:
            from tomo._mpi import launched_rank

            if launched_rank():
                _hushed.enter_context(redirect_stderr(io.StringIO()))
        yield


@contextmanager
def running(flags: Mapping[str, Any]) -> Iterator[Command]:
    """Warnings become lines on standard error, and failures one message and an exit status."""
    from tomo._mpi import Communicator, launched_rank, world

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        if communicator.rank == 0 and str(message) not in said:
            said.add(str(message))
            say(f"warning: {message}")

    communicator, said, wants_ranks = Communicator(), set[str](), flags.get("mpi")
    _hushed.close()
    with warnings.catch_warnings():
        warnings.simplefilter("always", TomoWarning)
        warnings.filterwarnings("ignore", "Glyph .* missing")
        warnings.showwarning = show
        try:
            if wants_ranks:
                communicator = world()
            elif "mpi" in flags and not flags["split"] and launched_rank() == 1:
                say("warning: without --mpi, each of the launcher's ranks does the whole job")
            from tomo.workflows.options import Request

            if communicator.rank == 0:
                before_compiling.append(say_compiling)
            yield Command(Request.of(flags, is_command=True), communicator.rank == 0)
        except (InputError, MemoryError) as error:
            text = f"error: {str(error) or 'out of memory'}"
            is_echo = communicator.comm is None and wants_ranks and launched_rank()
            communicator.fail(BAD_INPUT, lambda: None if is_echo else say(text))
        except KeyboardInterrupt:
            communicator.abort(INTERRUPTED)
        except Exception:
            if communicator.size == 1:
                raise
            account = traceback.format_exc().rstrip()
            communicator.fail(1, lambda: say(account))
