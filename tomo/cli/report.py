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

_ENDINGS = (".npy", ".png")


class Report:
    """Made before the work starts, so that an output that cannot be written is refused early."""

    def __init__(
        self, source: Path | None, outputs: Sequence[Path] | None, as_json: bool, suffix: str = ""
    ) -> None:
        stem = (Path(source.name.removesuffix(".gz")).stem if source else "tomo-demo") + suffix
        self._paths = list(outputs or (Path(stem + ending) for ending in _ENDINGS))
        self._as_json = as_json
        self._lines: dict[str, str] = {}
        self._facts: dict[str, Any] = {}
        for path in self._paths:
            if path.suffix.lower() not in _ENDINGS:
                raise InputError(f"an output must end in .npy or .png, but got {path}")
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

    def finish(self, model: Array, draw: Callable[[], Any]) -> None:
        for path in self._paths:
            if path.suffix.lower() == ".npy":
                write_whole(path, partial(np.save, arr=model, allow_pickle=False))
            else:
                write_whole(path, partial(draw().savefig, format="png"))
        self._facts.setdefault("shape", model.shape)
        self.add("wrote", ", ".join(map(str, self._paths)))
        if self._as_json:
            print(json.dumps(self._facts))
        else:
            print("\n".join(f"{label:<9}{text}" for label, text in self._lines.items()))


def times(shape: Sequence[object]) -> str:
    return " × ".join(map(str, shape))


def masked_note(total: int, used: int) -> str:
    return f", {total - used:,} unusable and masked" if used < total else ""
