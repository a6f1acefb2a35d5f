"""Run a method on checked terms, for one set of data or for several side by side."""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tomo import _checks, _memory
from tomo._checks import Array, Record
from tomo._progress import progress_bar
from tomo.inversion.doubts import falls_short, with_doubts
from tomo.inversion.fit import HISTORY, Fit, Step
from tomo.inversion.iterated import cancellation, in_words
from tomo.inversion.methods import MethodBuilder
from tomo.inversion.objective import Objective, Regularization
from tomo.inversion.settings import Settings
from tomo.inversion.uniqueness import ColumnScaling, may_start_uniform
from tomo.operators.data import Data
from tomo.operators.entries import has_exact_entries
from tomo.operators.preconditioners.diagonal import Columns
from tomo.solvers.audit import Scales
from tomo.solvers.loop import Loop, Outcome, Progress
from tomo.solvers.origin import move_origin, uniform_level
from tomo.solvers.settling import LOOSE_TOL, Settling, is_still
from tomo.solvers.stages import drive, is_kept, stage
from tomo.solvers.vectors import norm
from tomo.spectrum.tridiagonal import Tridiagonal, described

_VECTORS = 6  # of each length, counting the operator's own
_STRIDE = 64  # it divides the counts at which scaled columns are considered
_MORE_MODELS = 9  # with bounds or total variation


def least_squares(
    terms: Objective, sets: Sequence[Data], settings: Settings, start: Array | None = None
) -> list[Fit]:
    """One fit for each set of data, each as if it had been solved alone."""
    fitting = _Fitting(terms, sets, settings, start)
    is_scaled = fitting.setup.change is not None
    scalings = [ColumnScaling(terms, d, settings, fitting.name, is_scaled=is_scaled) for d in sets]
    runs_to_end = settings.max_iter is None and settings.target_chi2 is None
    overtaken = set[int]()
    with progress_bar(fitting.name, settings.max_iter, "iterations", show=settings.progress) as add:
        for moved in drive(fitting):
            add(1)
            loop = fitting.loop
            if settings.callback and any([*map(settings.asks_to_stop, fitting.latest(moved))]):
                loop.stop()
            for k, count in enumerate(loop.iterations.tolist() if runs_to_end else ()):
                if moved[k] and loop.open[k] and scalings[k].overtakes(count):
                    overtaken.add(k)
                    loop.give_up(k)
    outcome, fits = fitting.loop.outcome(), fitting.fits()
    for k, (data, scaling) in enumerate(zip(sets, scalings, strict=True)):
        is_short = falls_short(fits[k], settings) and not outcome.adjoint_fails
        if k in overtaken or (is_short and (fitting.chosen or scaling.is_safe())):
            other = None if fitting.chosen else "columns"
            again = replace(settings, method=fitting.name, precondition=other)
            with stage(None):
                (fits[k],) = least_squares(terms, [data], again, start)
        elif not settings.quiet:
            badly_scaled = outcome.badly_scaled[k] or (is_short and scaling.is_wanted())
            fits[k] = with_doubts(fits[k], settings, outcome.adjoint_fails, badly_scaled)
    return fits


class _Fitting:
    """The solvers' loop, with its history and models in the user's units."""

    def __init__(
        self, terms: Objective, sets: Sequence[Data], settings: Settings, start: Array | None
    ) -> None:
        self.terms, self.sets, self._start = terms, sets, start
        self._prepare(settings)

    def _prepare(self, settings: Settings) -> None:
        terms, sets, start, A = self.terms, self.sets, self._start, self.terms.A
        self.settings = settings
        has_start = start is not None or sets[0].guess is not None
        builder = MethodBuilder(terms, sets, settings, start=has_start)
        self.name, self.system = builder.name, builder.system
        rows, cells = self.system.linear_map.shape
        more = _MORE_MODELS * cells * bool(terms.tv or terms.bounds)
        _memory.require(
            (_VECTORS * (rows + cells) + more) * len(sets) * A.dtype.itemsize,
            f"solving for {A.shape[1]:,} cells",
            "use fewer cells",
        )
        data, x, self.units = scaled_sides(terms, sets, start)
        self.setup = setup = builder.setup(data, self.units)
        #: What "auto" has chosen, if anything: enough to tell whether a saved state fits it.
        self.chosen = ""
        if builder.chosen:
            is_in_modes = bool(setup.changed and setup.changed.is_in_modes)
            self.chosen = type(builder.chosen).__name__ + " in modes" * is_in_modes
        x = None if x is None else setup.start(self.system.own_cells(x))
        self.counts, target = np.array([data.count for data in sets]), settings.target_chi2
        misfit = None if target is None else np.sqrt(target * self.counts) / self.units
        only_damps = terms.only_damps and terms.cell_weights is None and not setup.change
        self.contrast = np.array([*map(contrast, sets, data.T)])
        columns = setup.change if isinstance(setup.change, Columns) else None
        # A transform leaves rounding in the column of a mode that nothing sees.
        scales = Scales(
            self.contrast, has_exact_entries(A) and not self.chosen, only_damps, columns
        )
        stride = 1 if settings.callback or is_kept() else _STRIDE
        limits = replace(settings.limits(A.dtype, misfit, terms.tv), scales=scales, stride=stride)
        if settings.settles and not terms.tv and (self.chosen or terms.is_surely_unique):
            settling = Settling(self._anomalies, len(sets), is_fast=bool(self.chosen))
            limits = replace(
                limits, tol=max(LOOSE_TOL, limits.tol), settling=settling, strict=limits.tol
            )
        self.loop = Loop(setup.method, setup.problem, x, limits)
        #: For each set, the uniform model from which the loop's unknown is measured.
        self.level = np.zeros(len(sets), A.dtype)
        #: For each set: χ², the objective and the gradient, step after step.
        self.history = [array("d") for _ in sets]

    def steps(self, saved: Record | None) -> Iterator[Array]:
        """Which columns each step has moved."""
        if saved:
            saved = self._fitted_to(saved)
        self._move_origin(saved)
        steps = self.loop.steps(saved and self.system.own_state(saved))
        self._note(next(steps))
        if saved:
            self.history = [array("d", saved[f"history.{k}"]) for k in range(len(self.sets))]
        for progress in steps:
            self._note(progress)
            yield progress.moved

    def _fitted_to(self, saved: Record) -> Record | None:
        """A saved state has a meaning only under its own preconditioner, which may be another here.

        The first release chose none, and other numbers of ranks may choose otherwise.
        """
        if (chosen := str(saved.get("chosen", ""))) == self.chosen:
            return saved
        if not chosen:
            self._prepare(replace(self.settings, precondition=None, settles=False))
            return saved
        self.loop.x = self.setup.start(self.system.own_cells(saved["unknown"]))
        self.loop.has_start = True
        return None

    def _unknown(self, x: Array) -> Array:
        """The objective's, over each set's unit."""
        return self.system.whole_cells(self.setup.unknown(x)) + self.level

    def _anomalies(self, x: Array) -> Array:
        unknown, scaling = self._unknown(x), self.terms.scaling
        return unknown if scaling is None else unknown * scaling[:, None]

    def _move_origin(self, saved: Record | None) -> None:
        loop, may_move = self.loop, may_start_uniform(self.terms, self.settings, self.name)
        self.level = saved.get("level", self.level) if saved else self.level
        if not (self.level.any() if saved else may_move):
            return
        ones = self.system.linear_map.block(1, len(self.sets))
        ones.fill(1)
        with np.errstate(all="ignore"):  # the loop reports an overflow
            changed = self.setup.changed
            response = changed.response(ones) if changed else self.system.linear_map.times(ones)
            if not saved:
                self.level = uniform_level(loop.problem, response, loop.limits.tol)
            if self.level.any():
                origin = self.setup.start(self.level * ones)
                move_origin(loop.problem, origin, self.level * response)
                loop.x -= origin * loop.has_start
                self.contrast[self.level != 0] = 1  # the loop's data have lost their constant

    def _note(self, progress: Progress) -> None:
        state = progress.state
        for k in np.flatnonzero(progress.moved):
            steps = np.array([[state.residual[k], state.misfit[k], state.gradient[k]]])
            if state.earlier is not None:
                steps = np.concatenate([state.earlier[:, :3], steps])
            with np.errstate(over="ignore"):
                residual, misfit, gradient = steps.T * self.units[k]
                measures = np.array([misfit**2 / self.counts[k], residual**2, gradient])
            self.history[k].frombytes(measures.T.tobytes())

    @property
    def can_resume(self) -> bool:
        return bool(self.loop.kept)

    def snapshot(self) -> Record:
        history = {f"history.{k}": np.array(own) for k, own in enumerate(self.history)}
        own: Record = {"level": self.level}
        if self.chosen:
            own |= {"chosen": self.chosen, "unknown": self._unknown(self.loop.x)}
        return self.system.whole_state(self.loop.snapshot()) | history | own

    def models(self) -> list[Array]:
        return self._models(range(len(self.sets))) if self.system.has_all_cells else []

    def _models(self, columns: Iterable[int]) -> list[Array]:
        with np.errstate(all="ignore"):  # the model is checked
            x = self._unknown(self.loop.x)
            return [self.terms.model(x[:, k] * self.units[k]) for k in columns]

    def latest(self, moved: Array) -> Iterator[Step]:
        columns = np.flatnonzero(moved).tolist()
        for k, model in zip(columns, self._models(columns), strict=True):
            chi2, objective, gradient = self.history[k][-3:]
            count = len(self.history[k]) // 3 - 1
            yield Step(
                iteration=count, model=model, chi2=chi2, objective=objective, gradient=gradient
            )

    def fits(self) -> list[Fit]:
        outcome = self.loop.outcome()
        outcome = outcome._replace(r=self.system.whole_data(outcome.r))
        models = self._models(range(len(self.sets)))
        return [self._fit(outcome, k, model) for k, model in enumerate(models)]

    def _fit(self, outcome: Outcome, k: int, model: Array) -> Fit:
        terms, data, normal = self.terms, self.sets[k], self.setup.problem.least_squares
        residual = outcome.r[:, k] * self.units[k]
        with np.errstate(over="ignore"):
            chi2 = norm(residual[:, None])[0] ** 2 / data.count
        if data.weights is not None:
            np.divide(residual, data.weights, out=residual, where=data.used)
        columns = np.reshape(self.history[k], (-1, 3)).T
        norms = columns[1] ** 0.5 / self.units[k], columns[2] / self.units[k]
        lost = cancellation(self.name, self.loop, k, outcome.factors[k], *norms)
        T = Tridiagonal.from_bidiagonal(outcome.factors[k], terms.A.dtype, roots=normal)
        return Fit(
            model=model,
            iterations=int(outcome.iterations[k]),
            reason=outcome.reasons[k],
            chi2=float(chi2),
            relative_residual=data.relative(residual),
            residuals=data.in_shape(residual),
            damp=terms.damp,
            smooth=terms.smooth,
            tv=terms.tv,
            method=self.name,
            normal_equations=normal,
            spectrum=described(T, in_words(terms, self.setup, self.name, self.settings), lost),
            history=np.rec.fromarrays([np.arange(columns.shape[1]), *columns], dtype=HISTORY),
        )


def has_settled(terms: Objective, settings: Settings, step: Array, model: Array) -> bool:
    """For a loop around solves: whether that step, with a practical stop, is its last."""
    if not (settings.settles and terms.is_surely_unique) or terms.tv:
        return False
    anomaly = model if terms.reference is None else model - terms.reference
    return bool(is_still(step[:, None], anomaly[:, None])[0])


def contrast(data: Data, side: Array) -> float:
    """The share of their size by which the data vary, once the reference's are taken off."""
    values, used = side, data.used if data.count < len(side) else True
    if data.weights is not None:
        values = np.divide(side, data.weights, out=np.zeros_like(side, float), where=used)
    low, high = values.min(where=used, initial=np.inf), values.max(where=used, initial=-np.inf)
    return min((high - low) / max(-low, high), 1.0) if high > low else 1.0


def scaled_sides(
    terms: Regularization, sets: Sequence[Data], start: Array | None
) -> tuple[Array, Array | None, Array]:
    """The right sides and starts, each divided by a power of two, its unit, to be near 1."""
    A = terms.A
    known = 0.0 if terms.reference is None else A.matvec(terms.reference)
    starts = [data.guess for data in sets] if start is None else [start]
    unknowns = [terms.unknown(one) for one in starts if one is not None]
    first = np.column_stack(unknowns) if unknowns else None
    b, units = np.zeros((A.shape[0], len(sets)), A.dtype), np.ones(len(sets))
    for k, data in enumerate(sets):
        with np.errstate(over="ignore"):
            side = data.values - known  # and no other copy, since each rank makes this one
            side *= 1.0 if data.weights is None else data.weights
        if not np.isfinite(largest := max(side.max(), -side.min())):
            _checks.finite_array("data/sigma", side)
        if not largest and first is not None:
            largest = abs(first).max()
        units[k] = 2.0 ** (np.frexp(largest)[1] - 1)
        np.divide(side, units[k], out=b[:, k])
    if first is None:
        return b, None, units
    return b, _checks.finite_array("start over the data", first / units, A.dtype), units
