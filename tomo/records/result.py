"""A model with all that is needed to look at it, store it and tell how it came about."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from tomo import _memory
from tomo._checks import Array, Shape
from tomo._errors import InputError, quietly
from tomo._version import __version__
from tomo.geometry.great_circles import EARTH_RADIUS, LON_LAT
from tomo.geometry.grid import Grid
from tomo.geometry.rays import Rays, RaySet
from tomo.geometry.section import Section
from tomo.geometry.sphere import SphereGrid, great_circles
from tomo.inversion.fit import Fit
from tomo.inversion.formulation import Terms
from tomo.inversion.weights.curve import WeightCurve
from tomo.nonlinear.bent.rays import BentRays
from tomo.nonlinear.forward import is_nonlinear
from tomo.nullspace.null_space_prior import PriorFit
from tomo.operators.data import Data
from tomo.operators.nuisance.terms import predicted_by
from tomo.operators.projector import projector
from tomo.projection.tiling import lane_batches
from tomo.records.fitted import disagrees, known_sigma, linear_part, settled_values, was_weighted
from tomo.records.picks import USUAL_AXES

IMAGE_AXES = "slice", "row", "column"
CHANGE = "slowness change"
_OF_A_FIT = "iterations", "converged", "chi2", "relative_residual"


@dataclass(frozen=True)
class Planes:
    """Stands for a 3-D array that may not fit in memory, and is read along one axis."""

    shape: Shape
    read: Callable[[int], Array]
    dtype: np.dtype[Any] = np.dtype(np.float32)  # noqa: RUF009
    ndim = 3


def plane(array: Array | Planes, number: int, axis: int = 0) -> Array:
    return array.read(number) if isinstance(array, Planes) else array.take(number, axis)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """A model, with all that is needed to draw it, store it and tell how it came about.

    `invert`, `reconstruct` and `load` return one, and `from_fit` makes one from a `Fit`. Printing
    it gives its summary. What does not apply is None or empty.

    Parameters
    ----------
    model : ndarray
        In the grid's shape. With bent rays, cells above the ground hold NaN.
    grid : Grid or SphereGrid
        Its cells.
    axes : tuple of str
        The names of the model's axes.
    down : str
        The axis that is a depth, if any.
    quantity : str
        "slowness", which is drawn as velocity, "slowness change", "attenuation", or "model".
    length_unit, time_unit : str
        Each is "" if it is not known.
    data : ndarray
        What was fitted. `reconstruct` leaves it out for its size; ``predicted + residuals`` is it.
    residuals : numpy.ma.MaskedArray
        Data minus prediction, in the data's shape, masked where a datum was not used.
    sigma : ndarray
        The data's standard deviations. The slices of a stack share one array.
    coverage : ndarray
        The length of the rays in each cell. The slices of a stack share one array.
    rays : Rays
        Of a survey.
    beam : ParallelBeam, FanBeam, ConeBeam or VectorBeam
        Of a scan. For a stack, that of one slice.
    history : numpy.recarray
        As in `Fit`. In a stack, the slices' objectives are added.
    curve : WeightCurve
        How a weight was chosen.
    outliers : ndarray
        The flat numbers of the data that a robust misfit distrusts.
    singular_values : ndarray
        Those of the weighted and penalized system that the iteration found on its way, to a
        hundredth. None if it ran on another operator, which ``fit.spectrum.operator`` names.
    maps : dict of ndarray
        Further values for each cell, such as "resolution".
    settings : dict
        The options as the command line spells them, with the chosen weights filled in.
    summary : dict
        The figures that ``--json`` prints. ``summary["warnings"]`` lists every warning.
    text : dict of str
        The lines that the command prints, by their labels.
    version : str
        Of the program that made it.
    terms : dict
        The arrays and operators of the objective, which `appraise` needs: those of `Fit`; and
        "jacobian", a matrix that stands for the rays, or "slopes", a factor on each ray. With
        "nuisance" come "nuisance_values" and "nuisance_std", each with an array for each term.
        Where "rays" is "bent", "jacobian" has their lengths in the model, under any "surface".
    picard : ndarray
        For each of the `singular_values`, the size of uᵀd, where u is its left vector and d the
        data over sigma.
    section : Section
        Where a model of ``section=True`` lies in the survey's coordinates. See `positions`.
    lines : ndarray
        Of picks that came from a file: each one's line in it.

    Examples
    --------
    >>> import tomo
    >>> A = tomo.projector(tomo.Grid(2), tomo.Rays([[-1], [-1]], [[0], [1]]))
    >>> result = tomo.Result.from_fit(tomo.solve(A, [2, 5]), A, [2, 5], quantity="slowness")
    >>> result
    <Result: slowness on 2 cells, converged>
    >>> result.model.round(6), result.predicted.round(6)
    (array([2., 3.]), array([2., 5.]))
    """

    model: Any = None
    grid: Grid | None = None
    axes: tuple[str, ...] = ()
    down: str = ""
    quantity: str = "model"
    length_unit: str = ""
    time_unit: str = ""
    data: Any = None
    residuals: Any = None
    sigma: Array | None = None
    coverage: Array | None = None
    rays: Rays | None = None
    beam: RaySet | None = None
    history: Any = None
    curve: WeightCurve | None = None
    outliers: Array | None = None
    singular_values: Array | None = None
    maps: dict[str, Array] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)
    text: dict[str, str] = field(default_factory=dict)
    version: str = __version__
    terms: dict[str, Any] = field(default_factory=dict)
    picard: Array | None = None
    section: Section | None = None
    lines: Array | None = None

    @classmethod
    def from_fit(
        cls,
        fit: Fit,
        A: Any,
        data: ArrayLike,
        *,
        sigma: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        grid: Grid | None = None,
        axes: Any = ...,
        down: Any = ...,
        quantity: Any = ...,
        length_unit: Any = ...,
        time_unit: Any = ...,
        model: Any = ...,
        residuals: Any = ...,
        coverage: Any = ...,
        rays: Any = ...,
        beam: Any = ...,
        history: Any = ...,
        curve: Any = ...,
        outliers: Any = ...,
        singular_values: Any = ...,
        maps: Any = ...,
        settings: Any = ...,
        summary: Any = ...,
        text: Any = ...,
        version: Any = ...,
    ) -> Self:
        """Make a result from a fit and from what its solve was given.

        Parameters
        ----------
        fit : Fit
            From `solve`, or from another function that returns one.
        A, data, sigma, mask, grid
            As they were given to the solve. For `gauss_newton`, A is the forward model, or its
            Jacobian at the fit.
        axes, down, quantity, length_unit, time_unit : optional
            What the model means, such as ``quantity="slowness"`` and ``length_unit="m"``.
        model, residuals, coverage, rays, beam, history, curve, outliers, singular_values : optional
            In place of the attributes of these names that are worked out.
        maps, settings, summary, text, version : optional
            Likewise.

        Returns
        -------
        Result
            With the residuals, and the rays and their coverage if A is a projector.
        """
        inputs = "cls", "fit", "A", "data", "sigma", "mask", "grid", "inputs"
        fields = {k: v for k, v in dict(locals()).items() if k not in inputs and v is not ...}
        if not isinstance(fit, Fit):
            raise InputError(f"fit must be a tomo.Fit, but got {type(fit).__name__}")
        operator, predicted, terms = linear_part(A, fit.model, grid, data)
        shape, traced, notes = operator.data_shape, operator.rays, {}
        if mask is None and np.ma.is_masked(fit.residuals):
            mask = np.ma.getmaskarray(fit.residuals).reshape(shape)
        used = Data(shape, data, sigma, mask)
        if sigma is None and was_weighted(fit):
            notes["errors"] = "unknown"
        if fit.nuisance:
            predicted = predicted + predicted_by(fit.terms["nuisance"], fit.nuisance, shape)
            terms |= {"nuisance_values": fit.nuisance, "nuisance_std": tuple(fit.nuisance_std)}
        left = used.values - predicted
        if "strategy" in fit.settings and not is_nonlinear(A) and disagrees(fit, left, used):
            if traced is None:  # A is the Jacobian, whose product is no prediction
                left = np.ma.filled(fit.residuals, 0).reshape(-1)
            else:
                notes["forward"] = "unknown"
        if isinstance(fit, PriorFit):
            notes["prior"] = "in the null space"
        weights = {name: getattr(fit, name) for name in ("method", "damp", "smooth", "tv")}
        ending = {"reason": str(fit.reason), "warnings": list(fit.warnings)}
        result = cls(
            model=fit.model,
            grid=(cells := operator.grid or Grid(operator.shape[1], origin=-0.5)),
            axes=tuple(USUAL_AXES[cells.ndim]) if operator.grid else ("unknown",),
            data=used.in_shape(used.values),
            residuals=np.ma.MaskedArray(left, ~used.used).reshape(shape),
            sigma=known_sigma(used),
            coverage=None if traced is None else operator.backproject(used.used),
            history=fit.history,
            curve=fit.curve,
            outliers=fit.outliers,
            singular_values=settled_values(fit),
            settings=fit.settings | weights | notes,
            terms=Terms(fit.terms | terms),
            summary={name: getattr(fit, name) for name in _OF_A_FIT} | ending,
        )
        if isinstance(cells, SphereGrid):
            unit = "km" * (cells.radius == EARTH_RADIUS)
            rays = None if traced is None else great_circles(traced, cells.radius)
            result = replace(result, axes=LON_LAT, length_unit=unit, rays=rays)
        elif isinstance(A, BentRays):
            coverage, model = operator.backproject(used.used), np.where(A.air, np.nan, fit.model)
            result = replace(
                result, model=model, down="z", quantity="slowness", rays=A.rays, coverage=coverage
            )
        elif operator.grid and (traced is None or isinstance(traced, Rays)):
            result = replace(result, down="z", rays=traced)
        elif operator.grid:
            result = replace(
                result, axes=IMAGE_AXES[-cells.ndim :], quantity="attenuation", beam=traced
            )
        return replace(result, **fields)

    def __post_init__(self) -> None:
        if isinstance(self.grid, SphereGrid) and self.rays is not None:
            object.__setattr__(self, "rays", great_circles(self.rays, self.grid.radius))
        cells = {"model": self.model} if self.model is not None else {}
        for name, values in (cells | self.maps).items():
            if self.grid is None or tuple(values.shape) != self.grid.shape:
                raise InputError(f"{name} has shape {values.shape}, but the grid is {self.grid!r}")
        count = 0 if self.singular_values is None else len(self.singular_values)
        if self.picard is not None and len(self.picard) != count:
            raise InputError("picard must have a value for each of the singular_values")
        if self.grid and not len(set(self.axes)) == len(self.axes) == self.grid.ndim:
            raise InputError(f"axes must name each axis of {self.grid!r}, but is {self.axes!r}")

    @property
    def unit(self) -> str:
        """The model's unit, or "" if it is not known."""
        above = self.time_unit if is_of_times(self) else "1" * (self.quantity == "attenuation")
        return f"{above}/{self.length_unit}" if above and self.length_unit else ""

    @property
    def positions(self) -> Array | None:
        """Each cell's centre in the survey's own coordinates, which lie along an added last axis.

        They place a `section` back in 3-D.
        """
        if self.grid is None:
            return None
        centers = np.stack(np.meshgrid(*self.grid.centers, indexing="ij"), axis=-1)
        return centers if self.section is None else self.section.place(centers)

    @cached_property
    def predicted(self) -> Array | None:
        """The data that the model predicts, in the residuals' shape, also where they are masked.

        It is worked out when first asked for. Unless it is the line integrals along straight
        rays or a beam, it is data minus residuals.
        """
        rays = self.beam if self.rays is None else self.rays
        is_other = "slopes" in self.terms or is_bent(self)
        if rays is None or self.model is None or self.grid is None or is_other:
            return None if self.data is None else self.data - self.residuals
        with quietly():  # the solve has said what there is to say of these rays
            A = projector(cells_of_one_solve(self.grid, rays), rays, self.model.dtype)
        if A.grid == self.grid:
            if not (nuisance := self.terms.get("nuisance")):
                return A.project(self.model)
            added = predicted_by(nuisance, self.terms["nuisance_values"], A.data_shape)
            return A.project(self.model) + added.reshape(A.data_shape)
        (angles, bins), count = A.data_shape, len(self.model)
        _memory.require(A.shape[0] * count * A.dtype.itemsize, "the prediction", "use fewer rows")
        predicted = np.empty((angles, count, bins), A.dtype)
        for rows in lane_batches(count, A.dtype):
            block = A.matmat(self.model[rows.start : rows.stop].reshape(len(rows), -1).T)
            predicted[:, rows.start : rows.stop] = block.reshape(angles, bins, -1).swapaxes(1, 2)
        return predicted

    def __repr__(self) -> str:
        held = [self.quantity] * (self.model is not None) + list(self.maps)
        cells = f" on {' × '.join(map(str, self.grid.shape))} cells" if self.grid else ""
        parts = [
            ", ".join(held or ["singular values"] * (self.singular_values is not None)) + cells
        ]
        parts += ["converged"] * bool(self.summary.get("converged"))
        if count := len(self.summary.get("warnings", ())):
            parts.append(f"{count} warning{'s' * (count > 1)}")
        return f"<Result: {', '.join(filter(None, parts)) or 'empty'}>"

    def __str__(self) -> str:
        lines = (
            f"{label:<9}{line}" if label else f"\n{line}\n" for label, line in self.text.items()
        )
        return "\n".join(lines) or repr(self)


def is_bent(result: Result) -> bool:
    return "rays" in result.terms


def is_image(result: Result) -> bool:
    return result.axes[-2:] == IMAGE_AXES[-2:]


def is_of_times(result: Result) -> bool:
    return result.quantity in ("slowness", CHANGE)


def meaning_of(result: Result) -> dict[str, Any]:
    """The members that say what its cells are, for another result on the same ones."""
    names = "axes", "down", "quantity", "length_unit", "time_unit", "section"
    return {name: getattr(result, name) for name in names}


def map_coordinates(result: Result) -> dict[str, Array]:
    """Of a section's cells along its first axis: those of the survey that the model lacks."""
    if (section := result.section) is None or (positions := result.positions) is None:
        return {}
    line = positions.reshape(len(positions), -1, len(section.axes))[:, 0]
    return {
        axis: x for axis, x in zip(section.axes, line.T, strict=True) if axis not in result.axes
    }


def cells_of_one_solve(grid: Grid, rays: RaySet) -> Grid:
    """The slices of a stack are solved one by one."""
    return Grid.from_edges(*grid.edges[1:]) if grid.ndim > rays.ndim else grid


#: What is mistaken for a result, and how to make one of it.
_WAYS_TO_A_RESULT = {
    "Appraisal": "give a result its maps, as in dataclasses.replace(result, maps={'resolution': "
    "quality.resolution, 'posterior_std': quality.posterior_std})",
    "Picks": "tomo.invert makes one",
    "Scan": "tomo.reconstruct makes one",
}


def require_result(given: object) -> None:
    if not isinstance(given, Result):
        kind = type(given).__name__
        way = _WAYS_TO_A_RESULT.get(kind, "tomo.Result.from_fit makes one")
        raise InputError(f"result must be a tomo.Result, but got {kind}; {way}")
