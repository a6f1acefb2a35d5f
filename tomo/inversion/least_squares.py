"""Run a method on checked terms, for one set of data or for several side by side."""

from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tomo import _checks, _memory
from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo._progress import progress_bar
from tomo.inversion.fit import HISTORY, Fit, Step
from tomo.inversion.objective import Regularization
from tomo.operators.algebra import Product
from tomo.operators.data import Data
from tomo.operators.preconditioners import PRECONDITIONERS
from tomo.solvers.cgls import cgls
from tomo.solvers.iterate import DEFAULT_MAX_ITER, DEFAULT_TOL, Limits, Outcome, iterate
from tomo.solvers.lsqr import lsqr
from tomo.solvers.reason import Reason
from tomo.solvers.state import Method, State
from tomo.solvers.vectors import norm
from tomo.spectrum.tridiagonal import Tridiagonal

METHODS: dict[str, Method] = {"lsqr": lsqr, "cgls": cgls}

_VECTORS = 6  # of each length, counting the operator's own


@dataclass(frozen=True)
class Settings:
    method: str = "lsqr"
    tol: float | None = None
    max_iter: int | None = None
    target_chi2: float | None = None
    callback: Callable[[Step], object] | None = None
    progress: bool = True
    precondition: str | None = None
    noise: float = 0.0  # as in Limits
    quiet: bool = False  # the caller reports doubts itself

    @classmethod
    def checked(
        cls,
        method: str = "lsqr",
        tol: float | None = None,
        max_iter: int | None = None,
        target_chi2: float | None = None,
        callback: Callable[[Step], object] | None = None,
        progress: bool = True,
        precondition: str | None = None,
    ) -> Self:
        _checks.one_of("precondition", precondition, (None, *PRECONDITIONERS))
        _checks.one_of("method", method, METHODS)
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function, but got {callback!r}")
        return cls(
            method,
            None if tol is None else _checks.tolerance(tol, 0, "non-negative"),
            None if max_iter is None else _checks.integer("max_iter", max_iter, least=0),
            None if target_chi2 is None else _checks.number("target_chi2", target_chi2, "positive"),
            callback,
            progress,
            precondition,
        )

    def limits(self, dtype: np.dtype[Any], misfit: Array | None = None) -> Limits:
        tol = DEFAULT_TOL[dtype.name] if self.tol is None else self.tol
        max_iter = DEFAULT_MAX_ITER if self.max_iter is None else self.max_iter
        return Limits(tol, max_iter, misfit, self.noise)

    def asks_to_stop(self, step: Step) -> bool:
        answer = self.callback(step) if self.callback else None
        # Only True stops, so a callback may end in a call that returns something.
        return isinstance(answer, bool | np.bool_) and bool(answer)


def least_squares(
    terms: Regularization, sets: Sequence[Data], settings: Settings, start: Array | None = None
) -> list[Fit]:
    """One fit for each set of data, each as if it had been solved alone."""
    A = terms.A
    system = terms.system(_weights(sets))
    _memory.require(
        _VECTORS * sum(system.shape) * len(sets) * A.dtype.itemsize,
        f"solving for {A.shape[1]:,} cells",
        "use fewer cells",
    )
    b, x, units = _scaled_sides(terms, sets, system.shape[0], start)
    change = None
    if settings.precondition:
        change = PRECONDITIONERS[settings.precondition](system, A.model_shape, len(sets))
        system, x = Product(system, change), None if x is None else change.undo(x)
    counts = np.array([data.count for data in sets])
    target = settings.target_chi2
    limits = settings.limits(A.dtype, None if target is None else np.sqrt(target * counts) / units)
    records = [array("d") for _ in sets]
    user_errors = np.geterr()

    def observe(x: Array, state: State, moved: Array) -> bool:
        advance(1 if records[0] else 0)
        stop = False
        if change and settings.callback:
            x = change.times(x)
        for k in np.flatnonzero(moved):
            iteration, unit = len(records[k]) // 3, units[k]
            chi2 = float((state.misfit[k] * unit) ** 2 / counts[k])
            objective = float((state.residual[k] * unit) ** 2)
            gradient = float(state.gradient[k] * unit)
            records[k].extend((chi2, objective, gradient))
            if settings.callback and iteration:
                model = terms.model(x[:, k] * unit)
                step = Step(
                    iteration=iteration,
                    model=model,
                    chi2=chi2,
                    objective=objective,
                    gradient=gradient,
                )
                with np.errstate(**user_errors):
                    stop |= settings.asks_to_stop(step)
        return stop

    method, show = METHODS[settings.method], settings.progress
    with progress_bar(settings.method, settings.max_iter, "iterations", show=show) as advance:
        outcome = iterate(method, system, b, x, A.shape[0], limits, observe)
    if change:
        outcome = outcome._replace(x=change.times(outcome.x))
    fits = [_fit(terms, data, outcome, k, units[k], records[k]) for k, data in enumerate(sets)]
    for fit in () if settings.quiet else fits:
        _report_doubts(fit, settings, limits, outcome.adjoint_fails)
    return fits


def _weights(sets: Sequence[Data]) -> Array | None:
    if all(data.weights is None for data in sets):
        return None
    return np.column_stack([data.used if data.weights is None else data.weights for data in sets])


def _scaled_sides(
    terms: Regularization, sets: Sequence[Data], rows: int, start: Array | None
) -> tuple[Array, Array | None, Array]:
    """The right sides and starts, each divided by a power of two, its unit, to be near 1."""
    A = terms.A
    known = 0.0 if terms.reference is None else A.matvec(terms.reference)
    first = None if start is None else terms.unknown(start)
    b, units = np.zeros((rows, len(sets)), A.dtype), np.ones(len(sets))
    for k, data in enumerate(sets):
        with np.errstate(over="ignore"):
            side = data.weigh(data.values - known)
        largest = abs(_checks.finite_array("data/sigma", side)).max()
        if not largest and first is not None:
            largest = abs(first).max()
        units[k] = 2.0 ** (np.frexp(largest)[1] - 1)
        b[: len(side), k] = side / units[k]
    if first is None:
        return b, None, units
    return b, _checks.finite_array("start over the data", first[:, None] / units, A.dtype), units


def _fit(
    terms: Regularization,
    data: Data,
    outcome: Outcome,
    k: int,
    unit: float,
    record: Sequence[float],
) -> Fit:
    residual = outcome.r[: len(data.values), k] * unit
    with np.errstate(over="ignore"):
        chi2 = _length(residual) ** 2 / data.count
    if data.weights is not None:
        np.divide(residual, data.weights, out=residual, where=data.used)
    columns = np.reshape(record, (-1, 3)).T
    return Fit(
        model=terms.model(outcome.x[:, k] * unit),
        iterations=int(outcome.iterations[k]),
        reason=outcome.reasons[k],
        chi2=float(chi2),
        relative_residual=data.relative(residual),
        damp=terms.damp,
        smooth=terms.smooth,
        spectrum=Tridiagonal.from_bidiagonal(outcome.factors[k], outcome.x.dtype),
        history=np.rec.fromarrays([np.arange(columns.shape[1]), *columns], dtype=HISTORY),
    )


def _length(vector: Array) -> np.float64:
    return norm(vector[:, None])[0]


def _report_doubts(fit: Fit, settings: Settings, limits: Limits, adjoint_fails: bool) -> None:
    if adjoint_fails:
        warn(
            "the model has not converged: the adjoint of A or of the penalty is not its "
            "transpose; check it with tomo.dot_test"
        )
    elif fit.reason == Reason.STALLED:
        warn(
            f"the iteration stalled after {fit.iterations} steps, short of tol={limits.tol:g} in "
            f"{fit.model.dtype}; raise tol, add damping or use a more precise operator"
        )
    elif fit.reason == Reason.MAX_ITER and settings.max_iter is None:
        warn(
            f"the model has not converged in {fit.iterations:,} iterations; "
            "add damping or smoothing, or raise tol or max_iter"
        )
    elif (
        fit.converged and fit.reason != Reason.CHI2 and fit.chi2 > (settings.target_chi2 or np.inf)
    ):
        warn(
            f"the best model has χ² = {fit.chi2:.4g}, above target_chi2={settings.target_chi2:g}; "
            "sigma may be too small, or the penalties too heavy"
        )
