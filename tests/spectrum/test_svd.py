import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import tomo
from oracles import random_survey, sums, with_spectrum


@pytest.fixture
def little_room(monkeypatch):
    """Small matrices then take the Lanczos path, with restarts."""
    monkeypatch.setattr("tomo.spectrum.svd._LEAST_SPARE", 40)
    monkeypatch.setattr("tomo.spectrum.svd._SPARE_BYTES", 0)


def check(G, spectrum, which="largest", tol=1e-8):
    u, s, v, k = spectrum.left, spectrum.values, spectrum.right, len(spectrum.values)
    exact = np.linalg.svd(G, compute_uv=False)
    size, exact = exact[0], exact[:k] if which == "largest" else exact[-k:]
    assert spectrum.converged
    assert (abs(s - exact) <= spectrum.errors).all()
    assert (spectrum.errors <= 1.1 * tol * size).all()
    for vectors in u, v:
        assert_allclose(vectors.T @ vectors, np.eye(k), atol=max(tol, 1e-8))
    assert abs(G @ v - u * s).max() <= 1.5 * tol * size
    assert abs(G.T @ u - v * s).max() <= 1.5 * tol * size


@pytest.mark.parametrize(
    ("G", "expected"),
    [
        (sums(4), [8**0.5, 2, 2, 2, 2, 2, 2, 0]),
        (np.diag([10, 10, 10, *np.linspace(9, 1, 197)]), [10, 10, 10]),
        (np.outer([1, 2, 2, 0], [3, 4, 0, 0]), [15, 0, 0]),
        (np.zeros((4, 3)), [0, 0]),
        (np.zeros((400, 300)), [0, 0]),
        (np.outer(np.ones(400), np.ones(225)), [300, 0, 0]),
        (sums(70), [140**0.5] + [70**0.5] * 19),
        (np.diag([10] * 27 + [*np.linspace(9, 1, 300)]), [10] * 27 + [9]),
        (np.eye(300), [1] * 20),
    ],
)
def test_repeated_and_zero_values(G, expected):
    spectrum = tomo.svd(sparse.csr_array(G), len(expected))
    assert_allclose(spectrum.values, expected, atol=1e-10)
    check(G, spectrum)


def test_the_two_smallest_of_a_laplacian():
    D = np.diff(np.eye(50), axis=0)
    assert_allclose(tomo.svd(D.T @ D, 2, "smallest").values, [0.003947, 0], atol=5e-7)


@pytest.mark.usefixtures("little_room")
class TestWithRestarts:
    @settings(max_examples=25)
    @given(
        shape=st.tuples(st.integers(90, 130), st.integers(90, 130)),
        k=st.integers(1, 20),
        which=st.sampled_from(["largest", "smallest"]),
        copies=st.sampled_from([1, 2, 12]),
        zeros=st.sampled_from([0, 1, 11, 80]),
        seed=st.integers(0, 999),
    )
    def test_against_lapack(self, shape, k, which, copies, zeros, seed):
        random = np.random.default_rng(seed)
        values = np.repeat(random.uniform(0.1, 1, 130), copies)[: min(shape) - zeros]
        G = with_spectrum(random, shape, values)
        spectrum = tomo.svd(aslinearoperator(G), k, which, seed=seed)
        assert spectrum.iterations
        check(G, spectrum, which)

    @pytest.mark.parametrize("scale", [1e-170, 1, 1e170])
    def test_values_over_many_decades(self, scale):
        G = with_spectrum(np.random.default_rng(0), (150, 120), np.geomspace(1, 1e-60, 120))
        spectrum = tomo.svd(G * scale, 22, tol=1e-13)
        assert_allclose(spectrum.values / scale, np.geomspace(1, 1e-60, 120)[:22], rtol=1e-4)

    @pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-8), (np.float32, 1e-5)])
    def test_a_weighted_projector(self, dtype, tol, any_threads):
        grid, rays = random_survey(0, (12, 13), count=110)
        sigma, mask = np.linspace(1, 3, 110), np.arange(110) % 9 == 0
        A = tomo.projector(grid, rays, dtype)
        spectrum, again = (tomo.svd(A, 10, sigma=sigma, mask=mask) for _ in range(2))
        check(tomo.jacobian(grid, rays).toarray() * (~mask / sigma)[:, None], spectrum, tol=tol)
        assert_array_equal(spectrum.right, again.right)

    @pytest.mark.parametrize(
        ("name", "largest", "smallest"),
        [("illc1033", 2.144354511, 1.135291925e-4), ("well1033", 1.80651102, 0.01087386206)],
    )
    def test_saunders_matrices(self, name, largest, smallest, measured, monkeypatch):
        G = sparse.csr_array(io.mmread(measured / "matrices" / f"{name}.mtx.gz"))
        assert tomo.svd(G, 1).values == pytest.approx([largest], rel=1e-8)
        monkeypatch.setattr("tomo.spectrum.svd._LEAST_SPARE", 200)
        assert tomo.svd(G, 1, "smallest").values == pytest.approx([smallest], rel=1e-8)


def test_too_few_steps_are_reported_and_the_bounds_still_hold():
    values = np.linspace(1, 2, 2000)
    with pytest.warns(tomo.TomoWarning, match="not converged in 3 steps"):
        spectrum = tomo.svd(sparse.diags_array(values), 5, max_iter=3)
    assert not spectrum.converged
    assert (abs(spectrum.values[:, None] - values).min(axis=1) <= spectrum.errors).all()


def test_a_wrong_adjoint_is_not_called_converged():
    G, H = np.random.default_rng(0).standard_normal((2, 200, 150))
    A = LinearOperator(G.shape, lambda x: G @ x, lambda y: (G + 0.01 * H).T @ y)
    with pytest.warns(tomo.TomoWarning, match="not converged"):
        assert not tomo.svd(A, 3, max_iter=100).converged


def test_memory_does_not_grow_with_the_steps():
    A, peaks = tomo.as_operator(sparse.diags_array(np.linspace(1, 2, 10_000))), []
    for steps in 20, 20, 100:  # the first compiles
        tracemalloc.start()
        with pytest.warns(tomo.TomoWarning):
            tomo.svd(A, 4, max_iter=steps)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 9}, r"k must be from 1 to 8 for A of shape \(8, 16\), but is 9"),
        ({"k": 0}, "from 1 to 8"),
        ({"k": 2.0}, "whole number"),
        ({"k": 2, "which": "LM"}, "which must be one of"),
        ({"k": 2, "sigma": -1}, "sigma must be positive"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(tomo.InputError, match=message):
        tomo.svd(sums(4), **options)
