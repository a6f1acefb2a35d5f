"""Why a misfit is high. Sigma is blamed only when no other cause is found."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tomo._checks import Array
from tomo._errors import quietly, warn
from tomo.geometry.sphere import SphereGrid, great_circles
from tomo.inversion.weights.safeguard import KINDS
from tomo.operators.jacobian import jacobian
from tomo.records.outliers import deviations
from tomo.records.picks import Picks
from tomo.records.result import Result, is_bent
from tomo.workflows.surveys.description import places_of

_GROSS = 5  # typical residuals
_MOST_GROSS = 0.2  # of the data
_FEWEST_HELD = 0.02  # of the cells
_WORTH_NAMING = 0.25  # of the gross data's misfit


class _Blame(NamedTuple):
    one: str
    many: str
    remedy: str


_WRONG = _Blame("outlier", "outliers", "check them, or give --misfit huber")
_GRAZING = _Blame(
    "ray along a sharp contrast", "rays along sharp contrasts", "give a smaller --cell"
)


def explain_misfit(
    result: Result, picks: Picks | None, known: Sequence[str], otherwise: str
) -> None:
    """The causes that are `known` come first: a wrong layout or a missing term mimics outliers."""
    assert result.curve
    if not (causes := [*known, *_outside(result)] or _few_data(result, picks) or _held(result)):
        return warn(otherwise)
    warn(
        f"no {KINDS[result.curve.name]} reaches χ² = 1, and this model has "
        f"χ² = {result.summary['chi2']:.4g}: {'; and '.join(causes)}"
    )


def name_outliers(result: Result, picks: Picks | None) -> None:
    """On a map without sigma, where no χ² would show them. Skipped cycles are common there."""
    if isinstance(result.grid, SphereGrid) and (causes := _few_data(result, picks)):
        warn(f"a few paths sway the choice of the weight: {'; and '.join(causes)}")


def _outside(result: Result) -> list[str]:
    if not ((grid := result.grid) and (rays := result.rays)):
        return []
    if isinstance(grid, SphereGrid):
        inside, fault = grid.holds(great_circles(rays, grid.radius)), "leave"
    else:
        inside = grid.contains(rays.sources) & grid.contains(rays.receivers)
        fault = "have a sensor outside"
    count = np.count_nonzero(~inside)
    return [f"{count:,} rays {fault} the grid, so widen --extent"] * bool(count)


def _few_data(result: Result, picks: Picks | None) -> list[str]:
    """If they make up most of the misfit, they are wrong, or the cells cannot follow them."""
    if result.outliers is not None:  # the misfit resists them already
        return []
    sizes = deviations(result).reshape(-1)
    count = int(np.count_nonzero(sizes > _GROSS))
    if not 0 < count <= _MOST_GROSS * result.residuals.count():
        return []
    gross, shares = np.argsort(-sizes)[:count], sizes**2 / np.sum(sizes**2)
    if (total := shares[gross].sum()) < 0.5:
        return []
    grazes, causes = _within_a_cell(result, gross), []
    for kind, group in ((_WRONG, gross[~grazes]), (_GRAZING, gross[grazes])):
        sums = np.cumsum(shares[group])
        if len(group) and sums[-1] >= _WORTH_NAMING * total:
            # Least squares smears a wrong pick over its neighbours, which are not to blame.
            count = 1 + int(np.searchsorted(sums, 0.9 * sums[-1]))
            some = f"{count:,} {kind.many} make" if count > 1 else f"one {kind.one} makes"
            where = places_of(group[:count], picks)[1]
            causes.append(f"{some} up {sums[count - 1]:.0%} of the misfit ({where}); {kind.remedy}")
    return causes


def _within_a_cell(result: Result, numbers: Array) -> Array:
    """For those data, whether shifting the model's contrasts by a cell could explain them."""
    if not (result.grid and result.rays):
        return np.zeros(len(numbers), bool)
    model = result.model
    contrasts = np.zeros(model.shape)
    for axis in range(model.ndim):
        steps = abs(np.diff(model, axis=axis, prepend=model.take([0], axis)))
        # Each cell has the step before it. The first has 0, which rolls round to the last.
        contrasts = np.fmax(contrasts, np.fmax(steps, np.roll(steps, -1, axis)))
    with quietly():
        if is_bent(result):
            lengths = result.terms["jacobian"][numbers]
        else:
            lengths = jacobian(result.grid, result.rays[numbers])
    return np.asarray(abs(result.residuals[numbers]) <= lengths @ contrasts.reshape(-1))


def _held(result: Result) -> list[str]:
    sides = (side for side in result.terms.get("bounds", ()) if side is not None)
    model = result.model.reshape(-1)
    count = sum(np.count_nonzero(np.isclose(model, np.ravel(side), atol=0)) for side in sides)
    if count < _FEWEST_HELD * model.size:
        return []
    return [
        f"the bounds hold {count:,} of {model.size:,} cells, so widen them before raising sigma"
    ]
