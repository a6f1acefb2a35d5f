"""Reconstruct a scan: a stack row by row on one shared 2-D operator, or a cone as a whole."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from tomo._checks import Array, Record
from tomo._errors import collecting_warnings
from tomo.direct.fbp import FilteredBackProjection
from tomo.inversion.formulation import Formulation
from tomo.inversion.problem import Problem, fit_sets
from tomo.inversion.settings import Settings
from tomo.inversion.weights.auto import report_choice
from tomo.inversion.weights.curve import WeightCurve, curve_from
from tomo.operators.data import Data
from tomo.operators.projector import projector
from tomo.projection.tiling import lane_count
from tomo.records.result import Planes
from tomo.solvers.stages import remembered, within
from tomo.workflows.scans import first_release
from tomo.workflows.scans.default import SHARPENING_TOL, has_dense_views, refining_steps, route_of
from tomo.workflows.scans.field_of_view import (
    field_in_bins,
    is_cone,
    pixel_at_axis,
)
from tomo.workflows.scans.layout import ScanLayout
from tomo.workflows.scans.margins import Margins, Surroundings
from tomo.workflows.scans.rows import (
    MUCH,
    nearest_the_middle,
    rows_with_sample,
    sinograms,
    spread_over,
)
from tomo.workflows.scans.shadows import Shadows
from tomo.workflows.scans.smoothing import Smoothing
from tomo.workflows.scans.stopping import choose_iterations
from tomo.workflows.scans.volume import batch_record
from tomo.workflows.solving import hastened

_MOST_ROWS = 4  # from which the smoothing is chosen


class Reconstruction:
    """`run` chooses what is left open, and solves.

    What it chose is then in `margins`, `route`, `formulation`, `settings` and `curve`.
    """

    def __init__(
        self, layout: ScanLayout, formulation: Formulation, settings: Settings, sigma: Any
    ) -> None:
        self.layout, self.scan, self._execution = layout, layout.scan, layout.execution
        self.formulation, self.settings, self.sigma = formulation, settings, sigma
        self.curve: WeightCurve | None = None
        self._center = layout.axis.center
        self._smoothing: Smoothing | None = None
        self._rows_in_hand = np.zeros(0, int)

    def run(self, *, names_a_penalty: bool = False, is_resumed: bool = False) -> None:
        layout, given, settings = self.layout, self.formulation, self.settings
        self._look(is_resumed)
        self._cell = layout.plane.spacing[0]
        build = self._execution.projector if layout.is_whole else projector
        cells = self.margins.around(layout.cells)
        self.A = A = build(cells, layout.beam, np.float32)
        has_surroundings = self.margins.beside and not self.margins.is_wide
        self._surroundings = Surroundings(cells, layout.beam) if has_surroundings else None
        self._back_project = FilteredBackProjection(cells, layout.beam)
        self.route = route_of(
            given,
            settings,
            names_a_penalty=names_a_penalty,
            is_complete=layout.is_complete,
            is_dense=has_dense_views(self.scan, self._center, self._cell),
        )
        corrections = layout.corrections
        self.formulation = corrections.added_to(given, settings.method, A.data_shape, self.sigma)
        with self._past_stale_records():
            self._choose()
        self.settings = hastened(self.settings, A)
        batches = self._execution.batches(together=layout.is_whole)
        batches.solve(self.scan.shape[1], lane_count(A.dtype), self._records)

    def so_far(self, models: list[Array]) -> Array | Planes | None:
        """The finished slices, and the `models` that are being worked on. Others are 0."""
        models = [self.margins.cut_off(model) for model in models]
        if self.layout.is_whole and models:
            return models[0].reshape(self.layout.grid.shape)
        working, done = dict(zip(self._rows_in_hand, models, strict=False)), self.layout.volume()
        if not (working or done.rows):
            return None
        shape, read = done.model.shape, done.model.read
        return Planes(shape, lambda row: working[row] if row in working else read(row))

    def _sets(self, integrals: Array) -> dict[int, Data]:
        """By their places in the batch. A row with nothing usable has none."""
        inside = integrals - self._surroundings(integrals) if self._surroundings else integrals
        guesses = self._back_project(integrals) if self.route in ("refine", "sharpen") else None
        sets = {}
        for place in range(1 if is_cone(self.scan) else integrals.shape[1]):
            rows = slice(None) if is_cone(self.scan) else slice(place, place + 1)
            if np.ma.getmaskarray(integrals[:, rows]).all():
                continue
            data = Data(
                self.A.data_shape, inside[:, rows].reshape(self.A.data_shape), self.sigma, None
            )
            if self._smoothing:
                data = self._smoothing.weighted(data, integrals[:, rows])
            if guesses is not None:
                data.guess = self._within_view(guesses[rows]).reshape(-1)
            sets[place] = data
        return sets

    def _within_view(self, images: Array) -> Array:
        """Beyond the circle that every view sees, back-projection invents matter."""
        if self.margins.beside:
            return images
        radius = field_in_bins(self.scan, self._center) * pixel_at_axis(self.scan) / 2
        ys, xs = self.layout.plane.centers
        return images * (np.hypot(ys[:, None], xs) < radius)

    def _records(self, batches: list[Array], show: bool) -> Iterator[Record]:
        settings, reader = (
            replace(self.settings, progress=show),
            self.scan.detector.batches(batches),
        )
        for rows in batches:
            yield self._solved(rows, next(reader), settings)

    def _solved(self, rows: Array, integrals: Array, settings: Settings) -> Record:
        layout = self.layout
        sets = self._sets(integrals)
        self._rows_in_hand = rows[list(sets)]
        with collecting_warnings() as heard, self._past_stale_records(is_first=rows[0] == 0):
            fits = fit_sets(self.A, list(sets.values()), self.formulation, settings)
        record: Record = {"warnings": np.array(heard, str)}
        if corrections := layout.corrections:
            record |= corrections.estimates(layout.recorded, layout.axis, rows, integrals)
            sets = corrections.add_remainders(record, sets, fits, self.formulation)
        record |= batch_record(self.A, rows, sets, fits)
        return record | {"model": self.margins.cut_off(record["model"])}

    def _look(self, is_resumed: bool) -> None:
        """Set the rows on which choices rest, and the margins."""
        scan, layout = self.scan, self.layout

        def look() -> Record:
            held = rows_with_sample(layout.recorded.detector, MUCH)
            row, rows = nearest_the_middle(held, scan), spread_over(held, _MOST_ROWS)
            shadows = Shadows(scan, self._center, np.append(rows, row))
            margins = Margins.needed(scan, layout.cells, shadows, is_complete=layout.is_complete)
            # Any later release would have remembered all this. The first had no margins.
            goes_on = is_resumed and first_release.can_go_on(layout)
            margins = Margins() if goes_on else margins.allowed_by(self.formulation)
            kept = {"again": is_resumed > goes_on, "cut": goes_on and first_release.was_cut(layout)}
            return {"row": row, "rows": rows, "margins": margins} | kept

        record = self._execution.once(lambda: remembered("shadows", look))
        self.row, self._rows = int(record["row"]), np.asarray(record["rows"])
        self.margins, self._begins_again = Margins(*map(int, record["margins"])), record["again"]
        if record.get("cut"):
            first_release.keep_cut_cells(layout)

    def _past_stale_records(self, *, is_first: bool = True) -> AbstractContextManager[None]:
        """A choice or a first batch that begins again must not find what was kept of it."""
        return within("again") if self._begins_again and is_first else nullcontext()

    def _choose(self) -> None:
        """The smoothing, the weight that is "auto", or the number of iterations."""
        given, settings = self.formulation, self.settings

        def choose() -> Record:
            return remembered("choice", self._trial)

        if given.open_weights or self.route not in ("given", "sharpen"):
            record = choose() if self.layout.is_whole else self._execution.once(choose)
            if "iterations" in record:  # which may be an earlier release's choice
                self.route, settings = "stop", replace(settings, max_iter=int(record["iterations"]))
            elif given.open_weights:
                self.curve = curve = curve_from(record)
                self.formulation = given.with_weight(curve.name, curve.chosen)
            else:
                self._smoothing = smoothing = Smoothing.of(record)
                self.formulation = smoothing.added_to(given, self.scan)
                if self.route == "refine":
                    steps = refining_steps(self.scan, self._center, self._cell, self.formulation)
                    settings = replace(settings, max_iter=steps)
        if settings.max_iter is not None and settings.tol is None:
            self.settings = replace(settings, tol=0.0)
        elif self.route == "sharpen":
            self.settings = replace(settings, tol=SHARPENING_TOL)

    def _trial(self) -> Record:
        given, settings, scan = self.formulation, self.settings, self.scan
        if self.route in ("refine", "smooth"):
            views = [sinogram for _, sinogram in sinograms(scan, self._rows)]
            where, is_brief = (scan, self._center, self._cell), self.route == "refine"
            return Smoothing.chosen(*where, views, given, self.sigma, is_brief=is_brief)._asdict()
        rows = np.arange(scan.shape[1]) if self.layout.is_whole else np.array([self.row])
        data = self._sets(next(scan.detector.batches([rows])))[0]
        if self.route == "stop":
            return {"iterations": choose_iterations(self.A, data, given, settings)}
        report_choice(curve := Problem(self.A, [data], given, settings).choose_weight())
        return vars(curve)
