"""A made-up scan, as a detector would record it."""

import numpy as np

from tomo.geometry.phantom import Phantom
from tomo.geometry.scans import ParallelBeam
from tomo.inversion.slices import Counts

_PHOTONS, _DARK = 50_000, 100


def simulate_scan(
    phantom: Phantom, attenuation: float, scan: ParallelBeam, seed: int = 0
) -> Counts:
    """Poisson counts from exact line integrals through attenuation × phantom."""
    expected = _PHOTONS * np.exp(-attenuation * phantom.integrals(scan))
    counts = np.random.default_rng(seed).poisson(expected)[:, None] + _DARK
    dark = np.full((1, scan.bins), _DARK)
    return Counts(counts, dark + _PHOTONS, dark, scan.radians)
