"""The entry points for linear inversion."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomo import _checks
from tomo._checks import Array
from tomo._errors import InputError
from tomo.geometry.grid import Grid
from tomo.inversion.fit import Fit, Step
from tomo.inversion.least_squares import Settings, least_squares
from tomo.inversion.objective import Regularization
from tomo.operators.data import Data
from tomo.operators.operator import as_operator
from tomo.operators.tiling import lane_batches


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
    precondition: str | None = None,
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
        precondition: "columns" or "fourier". Either takes fewer iterations where it suits, and
            chooses differently among models that the objective does not tell apart.
        grid: The grid of an A that does not know its own.
        progress: Whether long work shows a bar on a terminal.
    """
    settings = Settings.checked(
        method, tol, max_iter, target_chi2, callback, progress, precondition
    )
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


def solve_many(
    A: Any,
    data: Sequence[ArrayLike] | Array,
    *,
    method: str = "lsqr",
    sigma: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    start: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    target_chi2: float | None = None,
    precondition: str | None = None,
    grid: Grid | None = None,
    progress: bool = True,
    **penalties: Any,
) -> list[Fit]:
    """[solve(A, one, ...) for one in data], but with each pass over A serving several.

    `sigma` and `mask` are the same for all, or have one more leading axis as `data` has. The other
    keywords are those of `solve`, without `callback`.
    """
    settings = Settings.checked(method, tol, max_iter, target_chi2, None, progress, precondition)
    operator = as_operator(A, grid)
    terms = Regularization(operator, **penalties)
    first = None if start is None else terms.cells("start", start)
    if not isinstance(data, Sequence) and not np.ndim(data):
        raise InputError(f"data must be a list of sets of data, but got {data!r}")
    own_shapes = (len(data), *operator.data_shape), (len(data), operator.shape[0])

    def for_each(name: str, value: Any) -> Any:
        shape = () if value is None else _checks.real_array(name, np.ma.getdata(value)).shape
        return value if shape in own_shapes else [value] * len(data)

    sets = []
    for k, own in enumerate(
        zip(data, for_each("sigma", sigma), for_each("mask", mask), strict=True)
    ):
        try:
            sets.append(Data(operator.data_shape, *own))
        except InputError as error:
            raise InputError(f"in set {k} of {len(data)}, along the first axis: {error}") from None
    batches = (sets[batch.start : batch.stop] for batch in lane_batches(len(sets), operator.dtype))
    return [fit for batch in batches for fit in least_squares(terms, batch, settings, first)]
