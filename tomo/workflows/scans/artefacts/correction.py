"""`--rings` and `--air`: two nuisance terms, one with a value for each bin and one for each view.

A smoothing cannot tell a stripe from a round sample's edge, so free values would eat that edge.
Each term therefore gets a prior that is centred on an estimate from the data. The centres are
taken off as the rows are read, and what remains is fitted together with the image. The remainder's
prior is the same for every row, so that rows can still be solved side by side.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from tomo._checks import Array, Record, Shape
from tomo._errors import InputError, quietly, warn
from tomo.direct.gaps import fill_along_last_axis, filled
from tomo.inversion.fit import Fit
from tomo.inversion.formulation import Formulation
from tomo.inversion.supported import METHODS, Option
from tomo.operators.data import Data
from tomo.operators.nuisance.terms import Nuisance, predicted_by
from tomo.records.detector import Detector
from tomo.records.scan import Scan
from tomo.workflows.scans.artefacts.bad_bins import unsteady_bins
from tomo.workflows.scans.artefacts.beam_level import air_by_side, flicker, level_of
from tomo.workflows.scans.artefacts.stripes import FEWEST_BINS, FEWEST_VIEWS, find_stripes
from tomo.workflows.scans.axis.finding import Axis
from tomo.workflows.scans.axis.upright import Correction, heights, upright
from tomo.workflows.scans.smoothing import usual_sigma
from tomo.workflows.summary import Summary

_SAMPLED_ROWS = 5
# A remainder's standard deviation, over the noise in the mean of its data. A quadratic penalty
# hands a round sample's edge to the stripes if it can, which total variation does not.
_REMAINDER, _BESIDE_SMOOTHING = 3.0, 0.5


@dataclass(frozen=True, eq=False)
class Corrections:
    """Which are asked for, and what a few rows say of them."""

    rings: bool = False
    air: bool = False
    survey: Record = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.rings or self.air)

    def surveyed(self, scan: Scan, axis: Axis, once: Callable[..., Record]) -> Self:
        """`once` has one rank do the work."""
        views, _, bins = scan.shape
        if self and (views < FEWEST_VIEWS or bins < FEWEST_BINS):
            raise InputError(
                f"--{'rings' if self.rings else 'air'} needs at least {FEWEST_VIEWS} views and "
                f"{FEWEST_BINS} bins, but the scan has {views} and {bins}"
            )
        return replace(self, survey=once(lambda: self._survey(scan, axis))) if self else self

    def _survey(self, scan: Scan, axis: Axis) -> Record:
        """The beam's level in each view, and figures for the summary."""
        views, sinograms, centers = sampled_rows(scan, axis)
        levels = np.zeros(scan.shape[0])
        record: Record = {"levels": levels, "stripes": 0.0, "bridged": 0.0, "has_air": True}
        if self.rings and sinograms:
            offsets, are_bad = zip(*map(_mend, sinograms, centers), strict=True)
            record |= {"stripes": np.std(offsets), "bridged": np.mean(are_bad)}
        if self.air and sinograms:
            air = air_by_side(sinograms)
            # A beam that slopes across the detector is as bright in the middle as on average.
            levels[views] = np.mean([*map(level_of, air)], axis=0) if air else flicker(sinograms)
            record["has_air"] = bool(air)
        return record

    def corrector(self, scan: Scan, axis: Axis) -> Correction | None:
        """What takes the estimates off any rows of the scan's detector."""

        def corrected(recorded: Detector) -> Detector:
            return CorrectedDetector(
                **{one.name: getattr(recorded, one.name) for one in fields(Detector)},
                recorded=recorded,
                order=np.argsort(scan.radians, kind="stable"),
                centers=_centers(recorded, axis) if self.rings else None,
                levels=np.asarray(self.survey["levels"]),
            )

        return corrected if self else None

    def added_to(
        self, given: Formulation, method: str | None, shape: Shape, sigma: Any
    ) -> Formulation:
        """With the remainders for data of that shape, if the method can fit them."""
        can_fit = Option.NUISANCE in METHODS.get(str(method), {Option.NUISANCE})
        if not (self and can_fit and given.data_covariance is None):
            return given
        pixels = np.arange(np.prod(shape[1:])).reshape(shape[1:])
        views = np.arange(shape[0]).reshape(-1, *[1] * pixels.ndim)
        noise = 1.0 if sigma is None else usual_sigma(sigma)
        freedom = _REMAINDER if isinstance(given.tv, str) or np.any(given.tv) else _BESIDE_SMOOTHING
        stripes = Nuisance.groups(pixels, freedom * noise / views.size**0.5).terms
        levels = Nuisance.groups(views, _REMAINDER * noise / pixels.size**0.5).terms
        return replace(given, nuisance=Nuisance(stripes * self.rings + levels * self.air))

    def estimates(self, recorded: Scan, axis: Axis, rows: Array, corrected: Array) -> Record:
        """What was taken off those rows: "stripes" as (row, bin), and "levels" as (row, view)."""
        levels = np.asarray(self.survey["levels"], np.float32)
        found = {"levels": np.tile(levels, (len(rows), 1))} if self.air else {}
        if self.rings:  # they are turned upright with the rows, and any few views show them
            few = slice(None, None, -(-len(levels) // FEWEST_VIEWS))
            detector = upright(recorded, axis.center, axis.tilt).detector.in_views(few)
            with quietly():
                taken = next(detector.batches([rows])) - corrected[few] - levels[few, None, None]
            found["stripes"] = np.ma.filled(taken.mean(axis=0), 0).astype(np.float32)
        return found

    def add_remainders(
        self, estimates: Record, sets: dict[int, Data], fits: Sequence[Fit], given: Formulation
    ) -> dict[int, Data]:
        """To the `estimates`, in place. It returns the data that are left for the images."""
        if given.nuisance is None:
            return sets
        left = {}
        for (place, data), fit in zip(sets.items(), fits, strict=True):
            rows = slice(None) if len(data.shape) == 3 else place  # a cone's are all in one set
            if self.rings:
                estimates["stripes"][rows] += fit.nuisance[0].reshape(data.shape[1:])
            if self.air:
                estimates["levels"][rows] += fit.nuisance[-1]
            fitted = predicted_by(given.nuisance, fit.nuisance, data.shape)
            left[place] = data.with_values(data.values - fitted)
        return left

    def describe(self, summary: Summary) -> None:
        if self.rings:
            size, share = float(self.survey["stripes"]), float(self.survey["bridged"])
            bridged = f"; {100 * share:.2g} % of the bins are stuck or unsteady, and bridged"
            summary.add("rings", f"stripes of {size:.2g} rms" + bridged * bool(share))
        if self.air:
            levels = np.asarray(self.survey["levels"])
            summary.add("air", f"levels from {levels.min():.2g} to {levels.max():.2g}")
            if not self.survey["has_air"]:
                warn(
                    "no air is seen beside the sample, so --air removes the beam's flicker but not "
                    "its slow drift; select --rows that reach past the sample, if there are any"
                )


def _centers(detector: Detector, axis: Axis) -> Array:
    """The bin under the axis in each row."""
    return axis.center + np.tan(np.deg2rad(axis.tilt or 0)) * heights(detector)


@dataclass(frozen=True, eq=False, repr=False)
class CorrectedDetector(Detector):
    """Its integrals are less the estimates. A row's do not depend on the rows read with it."""

    recorded: Detector
    order: Array  # of the views, by angle
    centers: Array | None  # for each row, if stripes are removed
    levels: Array

    def batches(self, batches: Sequence[Array]) -> Iterator[Array]:
        for rows, integrals in zip(batches, self.recorded.batches(batches), strict=True):
            integrals -= self.levels[:, None, None]
            if self.centers is not None:
                for place, row in enumerate(rows):
                    integrals[:, place] = self._even(integrals[:, place], float(self.centers[row]))
            yield integrals

    def _even(self, sinogram: Array, center: float) -> Array:
        """A bad bin is bridged and not masked, since a gap in every view is a ring too."""
        values, usable = filled(sinogram[:, None], across_rows=False)
        views, unused = self.order[usable[self.order, 0]], np.ma.getmaskarray(sinogram).copy()
        if len(views) < FEWEST_VIEWS:
            return sinogram
        whole, is_dead = values[views, 0].astype(float), unused[views].all(axis=0)
        offsets, is_bad = _mend(whole, center)
        whole -= offsets
        is_bad |= is_dead & (np.convolve(is_dead, np.ones(5), "same") <= 3)
        fill_along_last_axis(whole, np.broadcast_to(is_bad | is_dead, whole.shape))
        mended = np.zeros(sinogram.shape)
        mended[views], unused[np.ix_(views, is_bad)] = whole, False
        return np.ma.MaskedArray(mended, unused)


def _mend(sinogram: Array, center: float) -> tuple[Array, Array]:
    """Bridge its unsteady bins in place. It returns the offsets, and which bins those were."""
    is_bad = unsteady_bins(sinogram)
    fill_along_last_axis(sinogram, np.broadcast_to(is_bad, sinogram.shape))
    return find_stripes(sinogram, center), is_bad


def sampled_rows(
    scan: Scan, axis: Axis, most_views: int | None = None
) -> tuple[Array, list[Array], Array]:
    """Views in the order of their angles; a few rows there, without gaps; and the axis in each."""
    detector, radians, count = scan.detector, scan.radians, scan.shape[1]
    views = np.arange(0, len(radians), -(-len(radians) // (most_views or len(radians))))
    rows = np.unique(np.linspace(0, count - 1, _SAMPLED_ROWS).round().astype(int))
    with quietly():  # the whole scan will speak for itself
        values, usable = filled(next(detector.in_views(views).batches([rows])), across_rows=False)
    # A row that lacks many views is left out, and then a view that any of the others lacks.
    kept = np.flatnonzero(usable.sum(axis=0) >= max(0.9 * usable.sum(axis=0).max(), FEWEST_VIEWS))
    order = np.argsort(radians[views], kind="stable")
    order = order[usable[order][:, kept].all(axis=1)]
    sinograms = [values[order, row].astype(float) for row in kept if len(order) >= FEWEST_VIEWS]
    return views[order], sinograms, _centers(detector, axis)[rows[kept]]
