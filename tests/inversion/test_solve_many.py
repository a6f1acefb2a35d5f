import numpy as np
import pytest

import tomo
from oracles import penalized, random_survey, ray_lengths, relative_error

GRID, RAYS = random_survey(0, (4, 5))
G = ray_lengths(GRID, RAYS)


@pytest.mark.parametrize("storage", ["stored", "matrix-free"])
@pytest.mark.parametrize("precondition", [None, "columns", "fourier"])
@pytest.mark.parametrize("method", ["lsqr", "cgls"])
def test_each_set_has_its_own_solution(storage, precondition, method):
    data, sigma = np.random.default_rng(0).uniform(1, 3, (2, 11, 40))
    data *= np.append(np.logspace(-9, 9, 10), 0)[:, None]
    A, options = tomo.projector(GRID, RAYS, storage=storage), {"damp": 0.5, "tol": 1e-12}
    fits = tomo.solve_many(
        A, data, method=method, sigma=sigma, precondition=precondition, **options
    )
    assert [fit.converged for fit in fits] == [True] * 11
    assert not fits.pop().model.any()
    for fit, own, errors in zip(fits, data, sigma, strict=False):
        assert relative_error(fit.model, penalized(G, own, errors, [0.5 * np.eye(20)])) < 1e-9


def test_masks_and_shared_errors():
    data = np.ma.masked_greater(np.random.default_rng(0).random((3, 40)), 0.9)
    options = {"sigma": np.linspace(1, 2, 40), "mask": np.arange(40) < 3, "smooth": 1, "grid": GRID}
    for fit, own in zip(tomo.solve_many(G, data, **options), data, strict=True):
        assert relative_error(fit.model, tomo.solve(G, own, **options).model) < 1e-7
    assert tomo.solve_many(G, []) == []


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones((40, 3)), r"set 0 of 40, along the first axis: data must have shape \(40,\)"),
        ([np.ones(40), np.full(40, np.nan)], r"in set 1 of 2.*data\[0\] is nan"),
        (3.0, "a list of sets"),
    ],
)
def test_a_bad_set_is_named(data, message):
    with pytest.raises(tomo.InputError, match=message):
        tomo.solve_many(G, data)
