"""`tomo.appraise` on cross-well surveys: `small` ones against dense algebra, and a `large` one."""

import sys

import numpy as np
from scipy import sparse

import tomo
from timing import machine, timed
from workloads import crosswell


def rms(values):
    return np.sqrt(np.mean(values**2))


def accuracy(cells, sensors, damp, smooth):
    problem, unit = crosswell(cells, sensors), sparse.eye_array(cells)
    quality, seconds = timed(tomo.appraise, tomo.projector(*problem), damp=damp, smooth=smooth)
    G, line = tomo.jacobian(*problem), sparse.csr_array(np.diff(np.eye(cells), axis=0))
    D, F = sparse.vstack([sparse.kron(line, unit), sparse.kron(unit, line)]), (G.T @ G).toarray()
    C = np.linalg.inv(F + damp**2 * np.eye(len(F)) + smooth**2 * (D.T @ D))
    R = C @ F
    posterior = quality.posterior_std.ravel() / np.sqrt(C.diagonal()) - 1
    noise = np.sqrt(np.sum(R * C, axis=1))
    errors = quality.resolution.ravel() - R.diagonal(), quality.noise_std.ravel() - noise
    print(
        f"{cells}² cells, {sensors}² rays, damp {damp}, smooth {smooth}: {seconds:.0f} s; "
        f"RMS error (own estimate): resolution {rms(errors[0]):.4f} "
        f"({quality.resolution_error:.4f}), posterior {rms(posterior):.1%} "
        f"({quality.posterior_error:.1%}), at worst {abs(posterior).max():.1%}, "
        f"noise {rms(errors[1]) / rms(noise):.1%} ({quality.noise_error:.1%})"
    )


def large():
    quality, seconds = timed(
        tomo.appraise, tomo.projector(*crosswell(256, 256), np.float32), damp=2
    )
    print(
        f"256² cells, 256² rays, damp 2, float32: {seconds:.0f} s, converged {quality.converged}; "
        f"own estimates {quality.resolution_error:.4f}, {quality.posterior_error:.1%}, "
        f"{quality.noise_error:.1%}"
    )


if __name__ == "__main__":
    print(machine())
    for dtype in np.float32, np.float64:  # compile
        tomo.appraise(tomo.projector(*crosswell(8, 8), dtype), damp=1, smooth=1, probes=16)
    if "large" not in sys.argv:
        for case in (64, 64, 2, 0), (64, 64, 0.5, 0), (48, 40, 1, 0), (64, 64, 0, 3):
            accuracy(*case)
    if "small" not in sys.argv:
        large()
