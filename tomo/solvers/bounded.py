"""A Krylov method within bounds, after Moré and Toraldo (SIAM J. Optim. 1, 1991).

The method runs on the cells that no bound holds. While it stays inside, x follows it. Once it has
left and gains little more, x moves towards it along the bounds, and the held cells are found anew.
"""

from collections.abc import Iterator

import numpy as np

from tomo._checks import Array
from tomo._team import over_ranks
from tomo.operators.algebra import ScaledColumns
from tomo.solvers.problem import Box, Problem
from tomo.solvers.state import Method, Run, State
from tomo.solvers.vectors import add_scaled, dot, norm, throughout

_LITTLE = 0.1  # of the best decrease of the objective since the method began
_REVIEW = 0.1  # the held cells are looked at whenever the gradient has fallen by this factor
_ENOUGH = 0.01  # of the decrease that the slope promises
_SHORTER, _TRIES = 0.3, 20
# Of the decrease that the method found. If the bounds leave less, no cell is released for the next
# run: releasing and catching the same cells in turn is how such methods jam.
_FAIR = 0.25


def bounded(problem: Problem, box: Box, method: Method, run: Run) -> Iterator[State]:
    A, x, r, s, data_rows, active, left, kept = run
    state = problem.state(x, r, s)
    holding = fruitless = np.zeros(len(active), bool)
    if kept:
        holding, fruitless = kept["holding"], kept["fruitless"]
    while True:
        trial, going = x.copy(), active.copy()
        free = box.free(x, s * ~holding)
        face = ScaledColumns(A, free.astype(A.dtype))
        review, pull = _REVIEW * norm(s * free), norm(s * (box.free(x, s) & ~free))
        steps = method(Run(face, trial, r.copy(), s * free, data_rows, going, left))
        residual, best = state.residual, 0 * state.residual
        moved, held = np.zeros_like(going), ~throughout(free)
        while True:
            inner = next(steps)
            decrease = (residual - inner.residual) * (residual + inner.residual)
            residual, best = np.where(going, inner.residual, residual), np.maximum(best, decrease)
            inside = going & box.holds(trial)
            np.copyto(x, trial, where=inside)
            moved |= inside

            ends = inner.lost | (left == 1) | (~inside & (decrease <= _LITTLE * best))
            if (due := inside & ~ends & held & (inner.gradient <= review)).any():
                descent = problem.descent(problem.residual(x))
                pull = np.where(due, norm(descent * (box.free(x, descent) & ~free)), pull)
                review = np.where(due, _REVIEW * inner.gradient, review)
                ends |= due & (pull > inner.gradient)
            estimate = inner._replace(gradient=np.hypot(inner.gradient, pull))
            state = State(*np.where(inside, estimate[:4], state[:4]))
            going &= ~ends
            if going.any():
                yield state._replace(idle=~going)
                going &= active
            if not going.any():
                break

        if moved.any():
            r = problem.residual(x)
            s = problem.descent(r)
        won = _search(problem, box, x, r, s, (trial - x) * active)
        holding = won < _FAIR * (state.residual - residual) * (state.residual + residual)
        in_vain = ~moved & (won == 0)
        stuck, fruitless = fruitless & in_vain, in_vain
        s = problem.descent(r)
        state = problem.state(x, r, s)
        kept = dict(r=r, s=s, holding=holding, fruitless=fruitless)
        yield state._replace(gain=np.maximum(inner.gain, state.gain), lost=stuck, kept=kept)


def _search(problem: Problem, box: Box, x: Array, r: Array, s: Array, direction: Array) -> Array:
    """Move x and r along the clipped direction. Return the objective's decrease."""
    waiting, share, won = norm(direction) > 0, np.ones(x.shape[1]), np.zeros(x.shape[1])
    first = None
    for _ in range(_TRIES):
        if not waiting.any():
            break
        target = box.clip(x + share.astype(x.dtype) * direction)
        change = target - x
        q, slope = problem.A.times(change), dot(change, s)
        decrease = 2 * slope - norm(q) ** 2
        good = waiting & (decrease > 2 * _ENOUGH * abs(slope))
        np.copyto(x, target, where=good)
        add_scaled(-1.0 * good, q, r)
        won[good], waiting = decrease[good], waiting & ~good
        if first is None and waiting.any():
            first = _first_bound(box, x, direction)
        if first is not None:  # not to be jumped, so that another cell is caught
            share = np.where(share > first, np.maximum(_SHORTER * share, first), _SHORTER * share)
    return won


def _first_bound(box: Box, x: Array, direction: Array) -> Array:
    """The share of the direction that takes one more cell just past its bound."""
    shares = np.asarray((np.where(direction < 0, box.lower, box.upper) - x) / direction)
    first = over_ranks(shares.min(axis=0, where=shares > 0, initial=1), x, "MIN")
    return first * (1 + 8 * np.finfo(x.dtype).eps)
