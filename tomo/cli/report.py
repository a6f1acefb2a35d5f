"""Where a command's results go."""

import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tomo._checks import Array
from tomo._errors import InputError
from tomo.io.output import check_writable, write_whole
from tomo.solvers.reason import CONVERGED, Reason


class Report:
    """Made before the work starts, so that an output that cannot be written is refused early."""

    def __init__(
        self,
        source: Path | None,
        outputs: Sequence[Path] | None,
        as_json: bool,
        suffix: str = "",
        endings: tuple[str, str] = (".npy", ".png"),
    ) -> None:
        stem = (Path(source.name.removesuffix(".gz")).stem if source else "tomo") + suffix
        self._paths = list(outputs or (Path(stem + ending) for ending in endings))
        self._as_json = as_json
        self._lines: dict[str, str] = {}
        self._facts: dict[str, Any] = {}
        for path in self._paths:
            if path.suffix.lower() not in endings:
                raise InputError(f"an output must end in {' or '.join(endings)}, but got {path}")
            check_writable(path, source)

    def add(self, label: str, text: str, **facts: Any) -> None:
        """One line of the summary, and what it says for --json."""
        self._lines[label] = text
        self._facts |= facts

    def add_ending(self, iterations: int, reason: Reason, unit: str = "LSQR iterations") -> None:
        converged = reason in CONVERGED
        self.add(
            "solver",
            f"{iterations} {unit}, {'' if converged else 'not '}converged ({reason})",
            iterations=iterations,
            converged=converged,
            reason=reason,
        )

    def finish(self, model: Array | None, draw: Callable[[], Any]) -> None:
        if model is not None:
            self._facts.setdefault("shape", model.shape)
        for path in self._paths:
            if path.suffix.lower() == ".npy":
                assert model is not None
                write_whole(path, partial(np.save, arr=model, allow_pickle=False))
            elif path.suffix.lower() == ".json":
                write_whole(path, lambda file: file.write(json.dumps(self._facts).encode()))
            else:
                write_whole(path, partial(draw().savefig, format="png"))
        self.add("wrote", ", ".join(map(str, self._paths)))
        if self._as_json:
            print(json.dumps(self._facts))
        else:
            for label, text in self._lines.items():
                print(f"{label:<9}{text}" if label else f"\n{text}\n")


def times(shape: Sequence[object]) -> str:
    return " × ".join(map(str, shape))


def masked_note(total: int, used: int) -> str:
    return f", {total - used:,} unusable and masked" if used < total else ""
