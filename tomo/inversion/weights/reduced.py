"""The solutions for all weights of one quadratic penalty, from a few of them.

They lie close to a space of few dimensions. Each weight that is visited starts from the best model
in the space so far, corrects it by a short LSQR run, and adds the correction to the space. Between
visited weights the small projected problem stands in for the large one. This is a hybrid method
after Lampe, Reichel and Voss (Linear Algebra Appl. 436, 2012), keeping one vector for each run.
"""

from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from tomo._checks import Array, Record
from tomo.inversion.factored import LEAST_GAIN, factored
from tomo.inversion.least_squares import scaled_sides
from tomo.inversion.objective import Objective
from tomo.inversion.two_level import two_level
from tomo.inversion.weights.correction import correction, prior_solution
from tomo.inversion.weights.free_modes import FreeModes
from tomo.operators.algebra import Stack
from tomo.operators.data import Data, weigh_rows
from tomo.operators.preconditioners.diagonal import Cosine, Preconditioner, middle_gains
from tomo.projection.linear_map import LinearMap
from tomo.solvers.gain import estimate_norm
from tomo.solvers.origin import unexplained
from tomo.solvers.stages import remembered
from tomo.solvers.vectors import add_scaled, dot, norm, ratio, scale

_FEW = 0.1
_FLAT = 1e-3  # the share of the data that a uniform model leaves
# By precision: how far below and above the balance of the two norms a weight can still be resolved.
_RANGE = {"float32": (1e-4, 3e2), "float64": (1e-6, 1e3)}
_HEAVIEST = {"float32": 3e3, "float64": 1e6}  # for a smoothing of many cells


class Points(NamedTuple):
    """At each of some weights, in the units of the objective."""

    misfit: Array
    rest: Array  # the other penalties
    penalty: Array  # squared, without its weight
    decline: Array  # −d ln penalty / d ln weight²
    trace: Array  # of the data resolution, if there are probes
    determined: Array  # its part in modes that a penalty sees
    occam: Array  # for the evidence: −d (ln det H − ln det P) / d ln weight²


class ReducedProblem:
    """Column 0 is the data's. The others are random signs, whose fits estimate the trace."""

    def __init__(
        self,
        terms: Objective,
        name: str,
        data: Data,
        probes: int,
        advance: Callable[[int], None],
        *,
        for_evidence: bool = False,
    ) -> None:
        self.terms, self.name, self.data, self._advance = terms, name, data, advance
        A, unit_terms, random = terms.A, terms.with_weight(name, 1.0), np.random.default_rng(0)
        self._A = terms.system_of(A.linear_map, data.weights, [])
        others = [part for key, parts in terms.parts.items() if key != name for part in parts]
        self._penalties = [
            terms.system_of(Stack(parts), None, []) if parts else None
            for parts in (others, unit_terms.parts[name])
        ]
        b, _, (self._unit,) = scaled_sides(terms, [data], None)
        # Misfits are differences of squares, in which a large constant would leave no digits. What
        # no penalty sees changes none of them.
        response = self._A.times(np.ones((A.shape[1], 1), A.dtype))
        if unexplained(b, response)[0] < _FLAT:
            unseen = FreeModes(terms, name, data.weights)
            for _ in range(2):
                b -= unseen.fit(b)
        # Free nuisance values leave the data fewer degrees of freedom than rows.
        if data.count <= probes and len(rows := np.flatnonzero(data.used)) <= 4 * probes:
            signs = (np.arange(A.shape[0])[:, None] == rows) * len(rows) ** 0.5
        else:
            signs = random.choice([-1, 1], (A.shape[0], probes)) * data.used[:, None]
        self.free = FreeModes(terms, name, data.weights) if probes else None
        loose = self.free.fit(signs) if self.free else 0 * signs
        #: The trace at an endless weight, and how much of it has been taken out of the probes.
        self.free_trace = float(np.sum(loose * signs)) / max(signs.shape[1], 1)
        self._taken_out = self.free_trace * for_evidence
        signs = signs - loose if for_evidence else signs
        self._b = np.hstack([b, signs], dtype=A.dtype, casting="unsafe")
        self._needs_prior = for_evidence and bool(others)

        own = self._penalties[1]
        self.balance = estimate_norm(self._A, random) / ((own and estimate_norm(own, random)) or 1)
        low, high = _RANGE[A.dtype.name]
        smoothest = (max(A.model_shape) / 2) ** terms.order if name == "smooth" else 3
        self.lightest = low * self.balance
        self.heaviest = float(np.clip(10 * smoothest, high, _HEAVIEST[A.dtype.name])) * self.balance
        self.first = min(smoothest, high) * self.balance

        self._basis: list[Array] = []
        self._images: list[Array] = []
        width = self._b.shape[1]
        #: For each column: the Gram matrices of the data, the other penalties and this one.
        self._grams, self._sides = np.zeros((3, width, 0, 0)), np.zeros((width, 0))
        self._squares = dot(self._b, self._b)

    def visit(self, weight: float, accuracy: float) -> bool:
        """Bring the objective's error at this weight to `accuracy` of the penalty, if it can."""
        record = self._grow(partial(self._corrected, weight, accuracy))
        if self._needs_prior:
            self._grow(partial(self._prior_solved, weight))
        return bool(record["converged"])

    def _grow(self, work: Callable[[], Record]) -> Record:
        """The search is repeatable, so the vectors that are known lead it back to where it was."""
        with np.errstate(all="ignore"):
            record = remembered(f"vector-{len(self._basis)}", work)
            self._add(record["vector"])
        return record

    def _corrected(self, weight: float, accuracy: float) -> Record:
        system = self.terms.with_weight(self.name, weight).system(self.data.weights)
        x = np.zeros((system.shape[1], self._b.shape[1]), system.dtype)
        for amounts, vector in zip(
            self._amounts(np.array([weight]))[0].T, self._basis, strict=True
        ):
            add_scaled(np.ascontiguousarray(amounts), vector, x)
        change, floor = self._preconditioner(system, weight)
        if change:
            system = change.system(system, weigh_rows(self.terms.A.linear_map, self.data.weights))
            r = -system.response(x)
        else:
            r = -system.times(x)
        r[: len(self._b)] += self._b
        name = f"run-{len(self._basis)}"
        step, converged = correction(system, r, len(self._b), floor, accuracy, self._advance, name)
        vector = self._orthonormal(change.times(step) if change else step)
        return {"vector": vector, "converged": converged}

    def _prior_solved(self, weight: float) -> Record:
        """P⁻¹Kᵀz for each probe z. It takes the operator only once."""
        terms = self.terms.with_weight(self.name, weight)
        assert terms.penalties
        rows, sides = terms.system_of(terms.penalties, None, []), self._A.transpose_times(self._b)
        sides[:, 0] = 0
        change = None
        if terms.parts["smooth"]:
            gains = _penalty_gains(terms)
            change = Cosine(rows, terms.grid.shape, np.maximum(gains, gains[gains > 0].min()))
        return {"vector": self._orthonormal(prior_solution(rows, change, sides))}

    def _preconditioner(
        self, system: LinearMap, weight: float
    ) -> tuple[Preconditioner | None, float]:
        """Cosines diagonalize the smoothing, which would otherwise make heavy weights slow.

        The number is the penalty's least gain, apart from a few modes that the data see well.
        """
        terms = self.terms
        if self.name == "damp":
            cells = np.ones(1) if terms.cell_weights is None else terms.cell_weights
            return None, weight * float(np.quantile(cells[cells > 0], _FEW))
        terms = terms.with_weight("smooth", weight)
        if factor := factored(terms, self.data.weights):
            return factor, LEAST_GAIN
        if change := two_level(terms, self.data.weights):
            penalty = change.modes.basis.gains(terms.by_axis(weight))[:, None] + terms.damp**2
            shares = (penalty * change.fine.astype(float) ** 2)[penalty > 0]
            return change, float(np.sqrt(np.quantile(shares, _FEW)))
        penalty = _penalty_gains(terms)
        gains = penalty + (penalty.max() if self._gains is None else self._gains)
        floor = np.quantile((penalty / gains)[penalty > 0], _FEW) * gains.max()
        return Cosine(system, terms.grid.shape, gains), float(np.sqrt(floor))

    @cached_property
    def _gains(self) -> Array | None:
        return middle_gains(self._A, self.terms.A.model_shape, 1)

    def _orthonormal(self, vector: Array) -> Array:
        size = norm(vector)
        for old in 2 * self._basis:
            add_scaled(-dot(old, vector), old, vector)
        left = norm(vector)
        scale(ratio(1, left) * (left > 100 * np.finfo(vector.dtype).eps * size), vector)
        return vector

    def _add(self, vector: Array) -> None:
        self._basis.append(vector)
        self._images.append(image := self._A.times(vector))
        self._grams = grams = np.pad(self._grams, ((0, 0), (0, 0), (0, 1), (0, 1)))
        grams[0, :, -1] = np.transpose([dot(old, image) for old in self._images])
        for gram, P in zip(grams[1:], self._penalties, strict=True):
            if P is not None:
                pull = P.transpose_times(P.times(vector))
                gram[:, -1] = np.transpose([dot(old, pull) for old in self._basis])
        grams[..., -1] = grams[..., -1, :]
        self._sides = np.column_stack([self._sides, dot(image, self._b)])

    def _matrices(self, weights: Array, *, with_data: bool = True) -> Array:
        data, rest, own = self._grams
        matrices = data * with_data + rest + weights[:, None, None, None] ** 2 * own
        diagonals = np.einsum("...ii->...i", matrices)
        diagonals += np.where(diagonals > 0, 1e-14 * diagonals, 1.0)  # a run may add nothing
        return matrices

    def _amounts(self, weights: Array) -> Array:
        """(weight, column, vector of the basis)"""
        return np.linalg.solve(self._matrices(weights), self._sides[..., None])[..., 0]

    def model_at(self, weight: float) -> Array | None:
        """The best one in the space, if that is kept."""
        if not self._basis:
            return None
        pairs = zip(self._amounts(np.array([weight]))[0, 0], self._basis, strict=True)
        unknown = np.asarray(sum(amount * vector[:, 0] for amount, vector in pairs))
        return self.terms.model(self._unit * unknown)

    def points(self, weights: Array) -> Points:
        amounts = self._amounts(weights)
        fitted, y = np.sum(amounts * self._sides, axis=-1), amounts[:, 0]
        pulls = y @ self._grams[:, 0]
        image, rest, penalty = np.sum(pulls * y, axis=-1)
        misfit = np.maximum(self._squares[0] - 2 * fitted[:, 0] + image, 0)
        change = np.linalg.solve(self._matrices(weights)[:, 0], pulls[2][..., None])[..., 0]
        decline = ratio(2 * weights**2 * np.sum(change * pulls[2], axis=-1), penalty)
        trace = fitted[:, 1:].sum(axis=1) / max(fitted.shape[1] - 1, 1)
        sizes = np.maximum([misfit, rest, penalty], 0) * self._unit**2
        trace, determined = self._traces(trace)
        occam = self._occam(weights, amounts) if self._needs_prior else determined
        return Points(sizes[0], sizes[1], sizes[2], decline, trace, determined, occam)

    def _traces(self, fitted: Array) -> tuple[Array, Array]:
        trace = fitted + self._taken_out
        return trace, np.maximum(trace - self.free_trace, 0)

    def _occam(self, weights: Array, amounts: Array) -> Array:
        """The trace of K P⁻¹ (weight² × this penalty) H⁻¹Kᵀ."""
        prior = self._matrices(weights, with_data=False)[:, 1:]
        solved = np.linalg.solve(prior, self._sides[1:, :, None])[..., 0]
        pulls = np.einsum("wci,cij,wcj->wc", solved, self._grams[2, 1:], amounts[:, 1:])
        return weights**2 * np.maximum(pulls.mean(axis=1), 0)


def _penalty_gains(terms: Objective) -> Array:
    """Of smoothing and damping, squared, for each cosine."""
    grid = terms.grid
    by_axis = (
        (w * (2 * np.sin(np.arange(n) * np.pi / (2 * n)) * n / sides.sum()) ** terms.order) ** 2
        for w, n, sides in zip(terms.by_axis(terms.smooth), grid.shape, grid.sides(), strict=True)
    )
    return reduce(np.add.outer, by_axis)[..., None] + terms.damp**2
