"""The one entry point for linear inversion."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from tomo.geometry.grid import Grid
from tomo.inversion.fit import Fit, Step
from tomo.inversion.least_squares import Settings, least_squares
from tomo.inversion.objective import Regularization
from tomo.operators.data import Data
from tomo.operators.operator import as_operator


def solve(
    A: Any,
    data: ArrayLike,
    method: str = "lsqr",
    sigma: ArrayLike | None = None,
    damp: float = 0.0,
    smooth: ArrayLike = 0.0,
    smooth_order: int = 1,
    reference: ArrayLike | None = None,
    start: ArrayLike | None = None,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    callback: Callable[[Step], object] | None = None,
    target_chi2: float | None = None,
    mask: ArrayLike | None = None,
    cell_weights: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    penalty: Any = None,
    grid: Grid | None = None,
    progress: bool = True,
) -> Fit:
    """Minimize ‖(A m − data)/sigma‖² + damp²‖W δ‖² + smooth²‖D δ‖² + ‖P δ‖², δ = m − reference.

    Args:
        A: A projector, SciPy sparse array, dense array or `LinearOperator`. The work is done in
            float32 if A is float32, else in float64.
        data: In A's data shape, or flat. A masked array's mask counts.
        method: "lsqr" or "cgls".
        sigma: The data's standard deviation, one value or one for each datum.
        damp: The weight of the distance from the reference.
        smooth: The weight of the roughness, one value or one for each axis.
        smooth_order: Whether D takes first or second differences.
        reference: The model that the penalties pull towards; by default 0.
        start: Where the iteration begins; by default the reference.
        tol: The relative tolerance; by default 1e-8, or 1e-5 in float32. With 0 the iteration
            runs until `max_iter` or until no progress is possible.
        max_iter: The most iterations; by default 10,000, with a warning if they are all used.
        callback: Called with a `Step` after each iteration. Returning True stops.
        target_chi2: Stop as soon as χ² is no more than this.
        mask: True for each datum to ignore. Its value and sigma may be anything.
        cell_weights: The diagonal of W. Without damping, it selects the best-fitting model with
            the least ‖W δ‖.
        fixed: True for each cell that keeps its reference value.
        penalty: P, of any kind that A may be, with its weight multiplied in.
        grid: The grid of an A that does not know its own.
        progress: Whether long work shows a bar on a terminal.
    """
    settings = Settings.checked(method, tol, max_iter, target_chi2, callback, progress)
    operator = as_operator(A, grid)
    measured = Data(operator.data_shape, data, sigma, mask)
    terms = Regularization(
        operator,
        damp=damp,
        smooth=smooth,
        smooth_order=smooth_order,
        reference=reference,
        cell_weights=cell_weights,
        fixed=fixed,
        penalty=penalty,
    )
    first = None if start is None else terms.cells("start", start)
    return least_squares(terms, [measured], settings, first)[0]
