"""Nonlinear inversion by repeated linearization: jumping and creeping."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from tomo._keywords import gather
from tomo.geometry.grid import Grid
from tomo.inversion.fit import Fit, Step
from tomo.inversion.formulation import Formulation
from tomo.inversion.settings import Settings
from tomo.nonlinear.descent import descend
from tomo.nonlinear.forward import Forward
from tomo.operators.data import Data
from tomo.operators.nuisance.terms import Nuisance


def gauss_newton(
    forward: Any,
    data: ArrayLike,
    start: ArrayLike,
    strategy: Literal["jumping", "creeping"] = "jumping",
    max_steps: int | None = None,
    *,
    method: str | None = None,
    sigma: ArrayLike | None = None,
    damp: float | str = 0.0,
    smooth: ArrayLike = 0.0,
    smooth_order: int = 1,
    reference: ArrayLike | None = None,
    bounds: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    callback: Callable[[Step], object] | None = None,
    target_chi2: float | None = None,
    mask: ArrayLike | None = None,
    cell_weights: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    penalty: Any = None,
    axis_weights: ArrayLike | None = None,
    rule: str | None = None,
    precondition: Any = None,
    relaxation: float | None = None,
    blocks: int | None = None,
    normal_equations: bool | None = None,
    grid: Grid | None = None,
    progress: bool = True,
    tv: ArrayLike = 0.0,
    misfit: str | float = 2,
    data_covariance: Any = None,
    prior_covariance: Any = None,
    prior_precision: Any = None,
    nuisance: Nuisance | None = None,
) -> Fit:
    """Fit a nonlinear forward model to data, by repeated linearization.

    At a model x with Jacobian J, jumping solves J m = data − F(x) + J x for the model, so the
    penalties act on the model. Creeping solves J δ = data − F(x) for the step, so they act on the
    step. A step is halved until it lowers the objective.

    Parameters
    ----------
    forward : callable, Absorption, BentRays, matrix or operator
        A function from a model, in the shape of `start`, to the predicted data and their Jacobian.
    data : array_like
        The measurements.
    start : array_like
        The first model. One value stands for all cells if `forward` or `grid` gives the shape.
    strategy : {"jumping", "creeping"}
        Jumping ends at the minimum of the penalized objective. Creeping penalizes only each step,
        so in the end it fits the noise; give it `target_chi2` or `max_steps`.
    max_steps : int, optional
        By default 50, with a warning if they are all used.
    sigma, mask : array_like, optional
        The data's standard deviations, and True for each datum to ignore.
    damp, smooth, tv, smooth_order, axis_weights, rule, cell_weights, penalty
        The penalties, as in `solve`. Jumping takes a weight "auto", and chooses it anew at each
        result until it settles.
    reference : array_like, optional
        What jumping's penalties pull towards. For creeping it only sets the `fixed` cells.
    misfit, data_covariance, prior_covariance, prior_precision
        The statistics, as in `solve`. Like the penalties, a Gaussian prior acts on the model when
        jumping, and on the step when creeping.
    nuisance : Nuisance, optional
        Further unknowns that add to the prediction, as in `solve`. Their `std` acts on the values
        themselves under either strategy.
    bounds, fixed
        Constraints on the model, as in `solve`.
    tol : float, optional
        It has converged when a step promises to change the weighted prediction by less than `tol`
        times the data, without any large constant in them. The inner solves use it too.
    target_chi2 : float, optional
        Stop when χ² is no more than this. Without penalties it also ends the inner solves.
    callback : callable, optional
        Called with a `Step` after each outer step. Returning True stops.
    method, max_iter, precondition, relaxation, blocks, normal_equations, progress
        For each inner solve, as in `solve`. Without `max_iter`, the default `precondition` is
        "auto".
    grid : Grid, optional
        Where the cells are. Without it, or a grid of the Jacobian's own, they are unit cells.

    Returns
    -------
    Fit
        Its ``iterations`` are outer steps, and its ``spectrum`` is the last solve's. The
        ``history`` also has ``step`` (the share taken), ``change`` (its norm) and ``inner``
        (iterations). If no step helps, the reason is "stalled": suspect the Jacobian.

    Examples
    --------
    One ray through one cell loses half of its intensity.

    >>> import tomo
    >>> A = tomo.projector(tomo.Grid(1), tomo.Rays([-0.5], [0.5]))
    >>> tomo.gauss_newton(tomo.Absorption(A), [0.5], start=0).model.round(4)
    array([0.6931])
    """
    formulation, settings = gather(Formulation, locals()), gather(Settings, locals()).checked()
    model = Forward(forward, grid, np.shape(start), np.shape(data))
    measured = Data(model.data_shape, data, sigma, mask)
    return descend(model, measured, start, strategy, max_steps, formulation, settings)
