"""The 100 largest singular triplets to 1e-8, against SciPy's PROPACK and ARPACK."""

import numpy as np
from scipy.sparse.linalg import svds

import tomo
from timing import interleaved, machine, require_agreement
from workloads import crosswell

K, TOL, ROUNDS = 100, 1e-8, 5

if __name__ == "__main__":
    problem = crosswell(128, 160)
    G, A, answers = tomo.jacobian(*problem), tomo.projector(*problem), {}

    def ours(name, operator):
        found = tomo.svd(operator, K, tol=TOL, progress=False)
        answers[name] = found.left, found.values, found.right.T

    def theirs(name):
        answers[name] = svds(G, K, tol=TOL, solver=name.lower(), random_state=0)

    contenders = {
        "tomo, projector": lambda: ours("tomo, projector", A),
        "tomo, from CSR": lambda: ours("tomo, from CSR", G),
        "PROPACK": lambda: theirs("PROPACK"),
        "ARPACK": lambda: theirs("ARPACK"),
    }
    seconds = interleaved(contenders, ROUNDS)
    best = min(seconds["PROPACK"], seconds["ARPACK"])
    print(f"{machine()}; {G.nnz / 1e6:.1f} M nonzeros")
    for name, (u, s, vt) in answers.items():
        require_agreement(name, np.sort(s), np.sort(answers["ARPACK"][1]), TOL)
        residual = np.linalg.norm(G.T @ u - vt.T * s, axis=0).max() / s.max()
        print(
            f"{name}: {seconds[name]:.2f} s, {best / seconds[name]:.1f} ×; residual {residual:.0e}"
        )
