"""From an objective and a method's name to what the solvers' loop takes."""

from collections.abc import Sequence
from functools import partial
from math import isqrt
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tomo._checks import Array
from tomo._errors import InputError
from tomo.inversion.objective import Objective, square_map
from tomo.inversion.preconditioning import automatic
from tomo.inversion.settings import Settings
from tomo.inversion.supported import METHODS, Option, choose_method
from tomo.operators.algebra import Diagonal, is_symmetric
from tomo.operators.data import Data, weigh_rows
from tomo.operators.distributed.local_system import local_system
from tomo.operators.entries import (
    entries,
    has_exact_entries,
    magnitudes,
    operator_magnitudes,
    stored_entries,
)
from tomo.operators.preconditioners.diagonal import Columns, Preconditioned, Preconditioner, fourier
from tomo.operators.system import System
from tomo.projection.linear_map import LinearMap
from tomo.solvers import small_lsqr
from tomo.solvers.bounded import bounded
from tomo.solvers.cgls import cgls
from tomo.solvers.fista import Proximal
from tomo.solvers.gaussian_prior import WithPrior
from tomo.solvers.jacobi import jacobi
from tomo.solvers.kaczmarz import kaczmarz
from tomo.solvers.least_squares import Box, LeastSquares, SquareSystem
from tomo.solvers.lsmr import lsmr
from tomo.solvers.lsqr import lsqr
from tomo.solvers.pcg import pcg
from tomo.solvers.sart import sart, spread_blocks
from tomo.solvers.sirt import sirt
from tomo.solvers.sor import sor
from tomo.solvers.state import Method
from tomo.solvers.steepest_descent import steepest_descent
from tomo.solvers.vectors import reciprocal

_KRYLOV: dict[str, Method] = {"lsqr": lsqr, "cgls": cgls, "lsmr": lsmr, "cg": cgls, "pcg": cgls}
_SPLITTINGS = "jacobi", "gauss-seidel", "sor"
_OVER_RELAXATION = 1.5


class Setup(NamedTuple):
    """What the loop takes, and the way between its unknown and the objective's."""

    problem: LeastSquares
    method: Method
    change: Preconditioner | None = None  # from the problem's unknown to the objective's
    changed: Preconditioned | None = None  # the problem's rows, if there is a change

    def start(self, x: Array) -> Array:
        return self.change.undo(x) if self.change else x + self.problem.zeros()

    def unknown(self, x: Array) -> Array:
        return self.change.times(x) if self.change else self.problem.model(x)


def options_asked(
    terms: Objective, sets: Sequence[Data], settings: Settings, *, start: bool
) -> list[Option]:
    weighted = terms.cell_weights is not None
    asked = {
        Option.DAMP: terms.damp,
        Option.SMOOTH: terms.parts["smooth"] or terms.parts["penalty"],
        Option.CELL_WEIGHTS: weighted and terms.damp,
        Option.SELECTION: weighted and not terms.damp,
        Option.UNEVEN: not terms.damp and any(data.is_uneven for data in sets),
        Option.FIXED: terms.has_fixed,
        Option.START: start,
        Option.BOUNDS: terms.bounds,
        Option.TV: terms.tv,
        Option.COVARIANCE: terms.covariance,
        Option.PRECISION: terms.precision,
    }
    return [option for option, wanted in asked.items() if wanted] + steering_asked(settings)


def steering_asked(settings: Settings) -> list[Option]:
    named = settings.named_preconditioner
    asked = {
        Option.COLUMNS: named == "columns",
        Option.FOURIER: named == "fourier",
        Option.INVERSE: not named and settings.precondition is not None,
        Option.RELAXATION: settings.relaxation,
        Option.BLOCKS: settings.blocks,
        Option.NORMAL: settings.normal_equations,
        Option.SQUARE: settings.normal_equations is False,
    }
    return [option for option, wanted in asked.items() if wanted]


class MethodBuilder:
    """For the sets of data side by side."""

    def __init__(
        self, terms: Objective, sets: Sequence[Data], settings: Settings, *, start: bool
    ) -> None:
        self.terms, self.settings, self.width = terms, settings, len(sets)
        self.asked = options_asked(terms, sets, settings, start=start)
        self.name = choose_method(settings.method, self.asked)
        self.weights = None
        if any(data.weights is not None for data in sets):
            columns = [data.used if data.weights is None else data.weights for data in sets]
            self.weights = np.column_stack(columns)
        local = self._can_split() and local_system(
            terms.A, self.weights, terms.on_grid, terms.scaling
        )
        self.system = local or System(terms.system(self.weights), terms.A.shape[0])
        #: The change of variable that "auto" has chosen.
        self.chosen = None
        if settings.named_preconditioner == "auto" and Option.FOURIER in METHODS[self.name]:
            self.chosen = automatic(terms, self.weights)

    def _can_split(self) -> bool:
        """Whether the method can do with a part of each vector, if A is spread out."""
        others = {Option.COLUMNS, Option.FOURIER, Option.COVARIANCE, Option.PRECISION}
        is_plain = others.isdisjoint(self.asked) and not self.terms.parts["penalty"]
        is_plain &= self.terms.volumes is None
        return self.name in ("lsqr", "cgls", "lsmr") and is_plain

    def setup(self, data: Array, units: Array) -> Setup:
        """`data` has a column of weighted data for each set, divided by its unit."""
        terms, name = self.terms, self.name
        system, rows, b = self.system.linear_map, self.system.data_rows, self.system.sides(data)
        box = None
        if terms.bounds is not None:
            box = Box(*map(self.system.own_cells, terms.bounds_of_unknown(units)))
        if matrix := terms.covariance or terms.precision:
            prior = WithPrior(system, b, rows, matrix, is_covariance=bool(terms.covariance))
            return Setup(prior, prior.cgls)
        if name == "fista":
            if terms.tv and terms.has_fixed and not box:  # the variation alone would move them
                box = Box(*terms.bounds_of_unknown(units))
            variations = [terms.variation(1 / unit) for unit in units if terms.tv]
            proximal = Proximal(system, b, rows, box, variations)
            return Setup(proximal, proximal.fista)
        if Option.SQUARE in METHODS[name] and (
            square := self._square(SquareSystem(system, b, rows))
        ):
            return square

        changed = None
        if change := self._change():
            data_rows = None if terms.A.share else weigh_rows(terms.A.linear_map, self.weights)
            system = changed = change.system(system, data_rows)
            b, box = changed.sides(b), box and Box(*map(change.undo, box))
        problem = LeastSquares(system, b, rows, box)
        if not (box or change) and (matrix := self._small_matrix()) is not None:
            return Setup(problem, partial(small_lsqr.small_lsqr, matrix))
        if name in _KRYLOV and Option.INVERSE not in self.asked:
            method = partial(bounded, problem, box, _KRYLOV[name]) if box else _KRYLOV[name]
            return Setup(problem, method, change, changed)
        return Setup(problem, self._method(problem), change, changed)

    def _small_matrix(self) -> Any:
        """The system's entries, if they are few enough for LSQR to run within one kernel."""
        terms, steps = self.terms, self.settings.max_iter
        suits = self.name == "lsqr" and self.width == 1 and not terms.parts["penalty"]
        if not suits or (steps is not None and steps < small_lsqr.FEWEST_STEPS):
            return None
        if stored_entries(terms.A) + terms.A.shape[1] > small_lsqr.MOST_ENTRIES:
            return None
        matrix = self._unweighted_matrix()
        if self.weights is not None:
            weights = self._row_weights(matrix.shape[0])[0]
            matrix.data *= np.repeat(weights, np.diff(matrix.indptr))
        return matrix if small_lsqr.is_safe(matrix) else None

    def _unweighted_matrix(self) -> Any:
        A, penalties = self.terms.A, self.terms.penalties
        if not penalties:
            return self._scaled(entries(A))
        return self._scaled(sparse.vstack([entries(A), penalties.entries()], format="csr"))

    def _change(self) -> Preconditioner | None:
        A, system, named = self.terms.A, self.system.linear_map, self.settings.named_preconditioner
        if named == "fourier":
            return fourier(system, A.model_shape, self.width)
        if self.chosen:
            return self.chosen
        if named == "columns" or (self.name == "pcg" and Option.INVERSE not in self.asked):
            return Columns(system, self.width, is_exact=has_exact_entries(A))
        return None

    def _square(self, problem: SquareSystem) -> Setup | None:
        """The setup for A x = b as it stands, if that is asked for or if nothing is against it."""
        asked, A = self.settings.normal_equations, self.terms.A
        others = set(self.asked) - {Option.START, Option.UNEVEN, Option.RELAXATION, Option.INVERSE}
        traced = A.rays is not None  # square by accident
        if asked or (asked is None and (traced or others - {Option.COLUMNS})):
            return None
        diagonal, against = None, None
        if A.shape[0] != A.shape[1]:
            against = f"a square A, but its shape is {A.shape}"
        elif self.weights is not None and not self.weights.all():
            against = "every equation, but some data are masked"
        elif self.name in _SPLITTINGS:
            if not (diagonal := self._diagonal()).all():
                row = np.argmin(diagonal.all(axis=1))
                against = f"a diagonal without zeros, but A[{row}, {row}] is 0"
        elif not is_symmetric(self.system.linear_map, self.width):
            against = "A/sigma to be symmetric, but it is not"
        if against and asked is False:
            raise InputError(
                f'method "{self.name}" with normal_equations=False needs {against}; '
                'leave that option out, or use "lsqr"'
            )
        return None if against else Setup(problem, self._method(problem, diagonal))

    def _method(self, problem: LeastSquares, diagonal: Array | None = None) -> Method:
        name, terms, omega = self.name, self.terms, self.settings.relaxation
        if name == "jacobi":
            return jacobi(problem, diagonal, omega)
        if name in _SPLITTINGS:
            omega = omega or (_OVER_RELAXATION if name == "sor" else 1.0)
            matrix = self._unweighted_matrix()
            return sor(problem, matrix, self._row_weights(matrix.shape[0]), omega)
        if name == "sirt":
            penalties = [magnitudes(part) for parts in terms.parts.values() for part in parts]
            sizes = terms.system_of(operator_magnitudes(terms.A), self.weights, penalties)
            return sirt(problem, sizes, self._row_weights(terms.A.shape[0]).T, omega or 1.0)
        if name in ("sart", "kaczmarz"):
            matrix, tol = self._scaled(entries(terms.A)), self.settings.limits(terms.A.dtype).tol
            rows = matrix, self._row_weights(matrix.shape[0]), self._blocks(), omega or 1.0
            if name == "sart":
                return sart(problem, *rows, tol)
            return kaczmarz(problem, *rows, terms.damp, tol)
        method = steepest_descent if name == "steepest-descent" else pcg
        return partial(method, problem, self._inverse(problem))

    def _inverse(self, problem: LeastSquares) -> LinearMap | None:
        """The preconditioner of a descent, unless a change of variable serves as one."""
        A = self.terms.A
        if Option.INVERSE in self.asked:
            return square_map(A, "precondition", self.settings.precondition, A.dtype)
        if problem.least_squares or not (Option.COLUMNS in self.asked or self.name == "pcg"):
            return None
        diagonal = abs(self._diagonal())
        return Diagonal(A.shape[1], reciprocal(diagonal / diagonal.max(axis=0)).astype(A.dtype))

    def _diagonal(self) -> Array:
        return (
            self._row_weights(self.terms.A.shape[0]).T * entries(self.terms.A).diagonal()[:, None]
        )

    def _row_weights(self, rows: int) -> Array:
        """A row for each set of data, with 1 for the penalties."""
        weights = np.ones((self.width, rows))
        if self.weights is not None:
            weights[:, : len(self.weights)] = self.weights.T.astype(self.terms.A.dtype)
        return weights

    def _scaled(self, matrix: Any) -> Any:
        if self.terms.scaling is not None:
            matrix.data *= self.terms.scaling[matrix.indices]
        return matrix

    def _blocks(self) -> Array:
        """By default a scan's views."""
        rows, (views, *within) = self.terms.A.shape[0], self.terms.A.data_shape
        count = self.settings.blocks or (
            views if within else isqrt(rows) if self.name == "sart" else 1
        )
        if count > rows:
            raise InputError(f"blocks must be at most the {rows:,} data, but is {count:,}")
        return spread_blocks(rows, count)
