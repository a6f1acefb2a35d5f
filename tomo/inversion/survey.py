"""Invert data about the best uniform model, choosing whatever the user leaves open."""

from typing import Any, Literal, NamedTuple

import numpy as np

from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo.geometry.grid import Grid
from tomo.geometry.rays import Rays, RaySet
from tomo.inversion.fit import Fit
from tomo.inversion.gauss_newton import gauss_newton
from tomo.inversion.natural import natural_solution
from tomo.inversion.null_space_prior import PriorFit, null_space_prior
from tomo.inversion.priors import Prior
from tomo.inversion.solve import solve
from tomo.operators.data import Data
from tomo.operators.projector import projector
from tomo.operators.xray import Absorption

_LEAST_APERTURE = 0.1  # the RMS angle of the rays from their main direction, in radians
_CREEPING_STEPS = 3  # where no sigma says when to stop


class Weights(NamedTuple):
    damp: float
    smooth: float
    rule: str | None = None  # how the smoothing was chosen, unless it was given


class Survey:
    """Line integrals, perhaps masked, with the operator that predicts them."""

    def __init__(
        self, grid: Grid, rays: RaySet, values: Array, sigma: Array | None, dtype: type = np.float64
    ) -> None:
        self.grid, self.values, self.sigma = grid, values, sigma
        self.A = projector(grid, rays, dtype)
        self.data = Data(self.A.data_shape, values, sigma, None)
        lengths = self.data.weigh(self.A.matvec(np.ones(grid.size)).astype(float))
        if not lengths.any():
            raise InputError(f"no ray with a usable datum crosses {grid!r}")
        self.uniform = float(
            np.sum(lengths * self.data.weigh(self.data.values)) / np.sum(lengths**2)
        )
        if isinstance(rays, Rays):
            _report_one_line(rays)

    def weights(self, damp: float | None, smooth: float | None) -> Weights:
        if damp is not None or smooth is not None:
            return Weights(damp or 0.0, smooth or 0.0)
        rule = "modified-gcv" if self.sigma is None else "discrepancy"
        options = {"sigma": self.sigma, "reference": self.uniform, "max_iter": 0}
        fit = solve(self.A, self.values, smooth="auto", rule=rule, **options)  # type: ignore[arg-type]
        assert fit.curve
        return Weights(
            0.0, fit.curve.chosen, "cross-validation" if self.sigma is None else "χ² = 1"
        )

    def solve(self, weights: Weights) -> Fit:
        return solve(self.A, self.values, "lsqr", self.sigma, *weights[:2], reference=self.uniform)

    def solve_in_steps(
        self,
        weights: Weights,
        strategy: Literal["jumping", "creeping"],
        steps: int | None,
        *,
        absorption: bool,
    ) -> Fit:
        """With `absorption`, the values are −log(I/I₀) and the fit is to the drop 1 − I/I₀."""
        forward: Any = self.A
        values, sigma = self.data.values, self.sigma
        if absorption:
            forward, sigma = Absorption(self.A), np.exp(-values) * (1 if sigma is None else sigma)
            values = -np.expm1(-values)
        options: dict[str, Any] = {"damp": weights.damp, "smooth": weights.smooth}
        if strategy == "jumping":
            options["reference"] = self.uniform
        elif self.sigma is not None:
            options["target_chi2"] = 1
        else:
            steps = steps or _CREEPING_STEPS
        mask = ~self.data.used
        return gauss_newton(
            forward, values, self.uniform, strategy, steps, sigma=sigma, mask=mask, **options
        )

    def solve_with_prior(self, kind: str, rank: int | None) -> PriorFit:
        """By default the rank is the least that reaches χ² = 1."""
        A, values, sigma, uniform = self.A, self.values, self.sigma, self.uniform
        if rank is None:
            if sigma is None:
                raise InputError("without sigma there is no χ² to choose the rank by; give --rank")
            rank = natural_solution(A, values, target_chi2=1, sigma=sigma, reference=uniform).rank
        H, h = (
            Prior.smooth(self.grid)
            if kind == "smooth"
            else Prior.reference(np.full(self.grid.shape, uniform))
        )
        return null_space_prior(A, values, H, h, rank, sigma, reference=uniform)


def _report_one_line(rays: Rays) -> None:
    """In a surface survey the rays cross at grazing angles, or not at all."""
    steps = rays.receivers - rays.sources
    along, *across = np.linalg.eigvalsh(steps.T @ steps)[::-1]
    if across and across[0] < _LEAST_APERTURE**2 * along:
        warn(
            "the rays all run in nearly one direction, so straight rays cannot image this survey; "
            "a surface refraction line needs bent ones"
        )
