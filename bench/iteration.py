"""One LSQR iteration against the peers' bare products with A and Aᵀ, in float32."""

import os
import sys
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import lsqr

import tomo
from timing import interleaved, machine, require_agreement
from tomo._threads import thread_count
from workloads import PROJECTIONS

ITERATIONS, ROUNDS = 30, 7


def mkl_product():
    if library := next(Path(sys.prefix).glob("lib/libmkl_rt*"), None):
        os.environ.setdefault("MKL_RT", str(library))
    import sparse_dot_mkl

    sparse_dot_mkl.mkl_set_num_threads(thread_count())
    return sparse_dot_mkl.dot_product_mkl


def compare(name, grid, rays):
    product = mkl_product()
    A, G = tomo.projector(grid, rays, np.float32), tomo.jacobian(grid, rays, dtype=np.float32)
    transposed = G.T.tocsr()
    model = np.random.default_rng(1).random(grid.size, np.float32)
    data = G @ model
    require_agreement("A·x from MKL", A @ model, product(G, model), 1e-5)
    require_agreement("Aᵀ·y from MKL", A.T @ data, product(transposed, data), 1e-5)
    theirs = lsqr(G.astype(float), data.astype(float), iter_lim=3)[0]
    require_agreement("SciPy's LSQR", tomo.solve(A, data, max_iter=3).model, theirs, 1e-4)

    def solve():
        if tomo.solve(A, data, tol=0, max_iter=ITERATIONS, progress=False).iterations < ITERATIONS:
            raise SystemExit("the solve ended early, so no time counts")

    def mkl():
        for _ in range(ITERATIONS):
            product(G, model), product(transposed, data)

    contenders = {"tomo": solve, "MKL": mkl, "SciPy": lambda: (G @ model, G.T @ data)}
    seconds = interleaved(contenders, ROUNDS)
    ours, mkl_pair = seconds["tomo"] / ITERATIONS, seconds["MKL"] / ITERATIONS
    print(
        f"{name}, {G.nnz / 1e6:.0f} M nonzeros: iteration {1000 * ours:.0f} ms; "
        f"MKL pair {1000 * mkl_pair:.0f} ms ({mkl_pair / ours:.2f} ×); "
        f"SciPy pair {1000 * seconds['SciPy']:.0f} ms ({seconds['SciPy'] / ours:.1f} ×)"
    )


if __name__ == "__main__":
    print(machine())
    for name in sys.argv[1:] or PROJECTIONS:
        compare(name, *PROJECTIONS[name]())
