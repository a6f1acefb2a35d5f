"""A reconstruction as records, one for each batch of detector rows, and as a whole."""

import math
import os
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from tomo._checks import Array, Record, Shape
from tomo.geometry.grid import Grid
from tomo.inversion.fit import HISTORY, Fit
from tomo.inversion.iterated import is_preconditioned
from tomo.io.output import failure
from tomo.operators.data import Data
from tomo.operators.operator import Operator
from tomo.records.fitted import settled_values
from tomo.records.result import Planes
from tomo.solvers.reason import CONVERGED, Reason
from tomo.workflows.execution.batches import Finished
from tomo.workflows.execution.execution import is_large


def batch_record(A: Operator, rows: Array, sets: dict[int, Data], fits: Sequence[Fit]) -> Record:
    """`sets` has the data of each place in the batch that has any. A cone's batch has one place."""
    is_cone = len(A.model_shape) == 3
    models = np.zeros((1 if is_cone else len(rows), A.shape[1]), A.dtype)
    left = np.full((len(models), A.shape[0]), np.nan, A.dtype)
    for place, fit in zip(sets, fits, strict=True):
        models[place] = fit.model.reshape(-1)
    predicted = A.matmat(models.T).T
    for place, data in sets.items():
        np.copyto(left[place], data.values - predicted[place], "same_kind", data.used)
    steps = max((len(fit.history) for fit in fits), default=1)
    history, outliers = np.zeros((steps, 3)), [np.zeros(0, np.int64)]
    angles, bins = A.data_shape[0], A.data_shape[-1]
    for (place, data), fit in zip(sets.items(), fits, strict=True):
        own = fit.history[np.arange(steps).clip(max=len(fit.history) - 1)]
        history += np.column_stack([own.chi2 * data.count, own.objective, own.gradient**2])
        if fit.outliers is not None:
            angle, row, column = np.unravel_index(
                fit.outliers, (angles, len(rows) ** is_cone, bins)
            )
            outliers.append(np.column_stack([angle, row + rows[place], column]).reshape(-1))
    by_row = left.reshape(len(left), angles, -1, bins).swapaxes(1, 2).reshape(-1, angles, bins)
    return {
        "first": rows[0],
        "model": models.reshape(-1, *A.model_shape[-2:]),
        "residuals": by_row,
        "dead": np.array([] if is_cone else [r for k, r in enumerate(rows) if k not in sets], int),
        "count": sum(data.count for data in sets.values()),
        "squares": [
            np.nansum(left**2, dtype=float),
            sum(np.sum(d.values**2) for d in sets.values()),
        ],
        "misfits": np.nansum(by_row**2, axis=(1, 2), dtype=float),
        "chi2": sum(fit.chi2 * data.count for fit, data in zip(fits, sets.values(), strict=True)),
        "iterations": np.array([fit.iterations for fit in fits], int),
        "reasons": np.array([str(fit.reason) for fit in fits], str),
        "history": history,
        "method": fits[0].method if fits else "",
        "preconditioned": any(map(is_preconditioned, fits)),
        "values": () if not fits or (values := settled_values(fits[0])) is None else values,
        "outliers": np.concatenate(outliers).reshape(-1, 3),
    }


class Volume:
    """Only one record is in memory at a time."""

    def __init__(self, finished: Finished, grid: Grid, data_shape: tuple[int, int, int]) -> None:
        self._finished, self.rows, self.grid = finished, finished.rows, grid
        self._rows = data_shape[1]  # a cone may have more slices, all in one record
        self.model = Planes(grid.shape, lambda row: self._plane("model", row))
        self.residuals = Planes(
            data_shape, lambda row: np.ma.masked_invalid(self._plane("residuals", row))
        )

    def _plane(self, name: str, row: int) -> Array:
        if record := self._finished.with_row(min(row, self._rows - 1)):
            return record[name][row - int(record["first"])]
        return np.zeros(self.grid.shape[1:], np.float32)  # the run was stopped before this row

    def model_array(self, outputs: Sequence[Path], beside: int = 0) -> Array:
        """If it is large with the bytes that are held `beside` it, it is mapped from a file."""
        model = _maker(outputs, 4 * self.grid.size + beside)(self.grid.shape, np.float32)
        for record in self._finished:
            model[int(record["first"]) :][: len(record["model"])] = record["model"]
        return model

    def arrays(self, outputs: Sequence[Path]) -> tuple[Array, Array]:
        """The model and the residuals."""
        angles, count, bins = self.residuals.shape
        size, by_row = 5 * angles * count * bins, (count, angles, bins)  # a row is one piece
        empty = _maker(outputs, 4 * self.grid.size + size)
        left, unused = empty(by_row, np.float32), empty(by_row, bool)
        for record in self._finished:
            rows = slice(first := int(record["first"]), first + len(record["residuals"]))
            left[rows], unused[rows] = record["residuals"], ~np.isfinite(record["residuals"])
        residuals = np.ma.MaskedArray(left, unused, copy=False).swapaxes(0, 1)
        return self.model_array(outputs, size), residuals

    def count_data(self) -> list[Record]:
        """Set what is known of the data, and return the records without their large arrays."""
        large = "model", "residuals"
        parts = [{k: v for k, v in one.items() if k not in large} for one in self._finished]
        self.warnings = [str(text) for part in parts for text in part.get("warnings", ())]
        self.dead = [int(row) for part in parts for row in part["dead"]]
        self.count = int(sum(part["count"] for part in parts))
        return parts

    def sum_up(self) -> None:
        """Set the figures of the whole, in which the slices' objectives are added."""
        parts = self.count_data()
        if not self.count:
            return
        misfit, total = np.sum([part["squares"] for part in parts], axis=0)
        self.relative_residual = float(np.sqrt(misfit / total)) if total else 0.0
        #: The row that is fitted worst. Records of the first release do not say.
        self.worst_row = max(
            (misfit, row)
            for part in parts
            for row, misfit in enumerate(part.get("misfits", [0]), int(part["first"]))
        )[1]
        self.chi2 = float(sum(part["chi2"] for part in parts) / self.count)
        _, self.iterations, self.reason = max(
            (reason not in CONVERGED, int(steps), Reason(reason))
            for part in parts
            for steps, reason in zip(part["iterations"], part["reasons"], strict=True)
        )
        solved = next(part for part in parts if part["count"])
        self.method = str(solved["method"])
        self.preconditioned = bool(solved.get("preconditioned", False))
        self.singular_values = np.asarray(solved["values"]) if len(solved["values"]) else None
        steps = np.arange(max(len(part["history"]) for part in parts))
        chi2, objective, squares = np.transpose(
            sum(part["history"][steps.clip(max=len(part["history"]) - 1)] for part in parts)
        )
        columns = [steps, chi2 / self.count, objective, np.sqrt(squares)]
        self.history = np.rec.fromarrays(columns, dtype=HISTORY)
        names = sorted(solved.keys() & {"stripes", "levels"})
        #: What `--rings` and `--air` took off the data, for each of the detector's rows.
        self.offsets = {name: np.concatenate([part[name] for part in parts]) for name in names}
        places = np.concatenate([part["outliers"] for part in parts])
        self.outliers = np.ravel_multi_index(tuple(places.T), self.residuals.shape)


def _maker(outputs: Sequence[Path], size: int) -> Callable[[Shape, type], Array]:
    """Of empty arrays that will take `size` bytes in all. Large ones lie beside the outputs."""
    folder = outputs[0].parent if outputs else None
    return partial(_mapped, folder) if is_large(size) else np.empty


def _mapped(folder: Path | None, shape: Shape, dtype: type) -> Array:
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            if hasattr(os, "posix_fallocate"):  # else a full disk would end the process unexplained
                os.posix_fallocate(file.fileno(), 0, math.prod(shape) * np.dtype(dtype).itemsize)
            return np.memmap(file, dtype, "w+", shape=shape)
    except OSError as error:
        raise failure(folder or Path(tempfile.gettempdir()), error) from None
