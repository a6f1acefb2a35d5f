import numpy as np
import pytest
from numpy.testing import assert_allclose

import tomo
from oracles import random_survey, relative_error


def constrained(G, sigma, weights, target, price):
    """min Σ weights·(Gᵀb − target)² + price²‖sigma·b‖² with Σ Gᵀb = 1, by a Lagrange multiplier."""
    u, S = G.sum(axis=1)[:, None], G * weights @ G.T + np.diag((price * sigma) ** 2)
    return np.linalg.solve(np.block([[S, u], [u.T, 0]]), np.append(G @ (weights * target), 1))[:-1]


@pytest.mark.parametrize("method", ["backus_gilbert", "sola"])
@pytest.mark.parametrize("shape", [(30,), (6, 7), (3, 4, 4)])
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-5), (np.float32, 1e-2)])
def test_against_lagrange_multipliers(method, shape, dtype, error):
    grid, rays = random_survey(0, shape, count=20)
    G, points = tomo.jacobian(grid, rays).toarray(), rays.sources[:10]
    data, sigma = np.random.default_rng(0).uniform(0.5, 2, (2, 20))
    options = {"sigma": sigma, "trade_off": 0.7} | ({"radius": 1.5} if method == "sola" else {})
    found = getattr(tomo, method)(tomo.projector(grid, rays, dtype), points, data, **options)
    assert (found.converged, found.kernels.shape) == (True, (10, *shape))

    centers = np.stack(np.meshgrid(*grid.centers, indexing="ij"), -1).reshape(grid.size, -1)
    volumes = np.prod(np.meshgrid(*map(np.diff, grid.edges), indexing="ij"), axis=0).ravel()
    volumes /= volumes.mean()
    for k, point in enumerate(points):
        distance = np.linalg.norm(centers - point, axis=1)
        spread, bell = (
            distance ** (len(shape) + 1) / volumes,
            volumes * np.exp(-(distance**2) / 4.5),
        )
        aim = (1 / volumes, bell / bell.sum()) if method == "sola" else (spread, 0)
        b = constrained(G, sigma, *aim, 0.7)
        assert relative_error(found.coefficients[k], b) < error
        assert relative_error(found.kernels[k], b @ G) < error
        assert found.kernels[k].sum() == pytest.approx(
            1, abs=10 * float(np.finfo(dtype).eps) * grid.size
        )
        told = found.values[k], found.variances[k], found.widths[k]
        assert_allclose(
            told, [b @ data, b**2 @ sigma**2, spread @ (b @ G) ** 2], rtol=error, atol=error / 10
        )


def test_width_is_traded_against_variance():
    A = tomo.projector(*random_survey(0, (6, 7), count=60))
    curve = [tomo.backus_gilbert(A, (5, 5), trade_off=price) for price in (0, 0.3, 3, 30)]
    assert (np.diff([point.widths[0] for point in curve]) > 0).all()
    assert (np.diff([point.variances[0] for point in curve]) < 0).all()
    assert curve[0].values is None


def test_one_datum_leaves_no_choice():
    found = tomo.backus_gilbert([[1, 3]], [0.5], [8], grid=tomo.Grid(2))
    assert_allclose([*found.kernels[0], *found.values, *found.variances], [0.25, 0.75, 2, 1 / 16])


@pytest.mark.parametrize(
    ("A", "grid", "point", "message"),
    [
        ([[1, 1]], None, 0, "pass grid="),
        ([[1, 1]], tomo.Grid(2), 5, r"\[5.0\] does not"),
        ([[1, -1]], tomo.Grid(2), 0, "no kernel can sum to 1"),
    ],
)
def test_bad_arguments(A, grid, point, message):
    with pytest.raises(tomo.InputError, match=message):
        tomo.backus_gilbert(A, point, grid=grid)
