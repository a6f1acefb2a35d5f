"""Whether a scan turned as its angles say: that way round, and that far."""

import numpy as np

from tomo._checks import Array
from tomo.workflows.scans.axis.fan import parallel_views
from tomo.workflows.scans.axis.mirror import Comparison, noise_in_slopes, slopes
from tomo.workflows.scans.axis.opposites import Pairs, opposites
from tomo.workflows.scans.axis.sinogram import Sinogram
from tomo.workflows.scans.noise import white_noise

_WIDTH = 3  # of the features, in bins, that tell the two senses of turning apart
_WIDTHS = 3, 5, 9, 13, 31  # and of those that show a full turn
_HALF_TURN = np.deg2rad([160, 200])
_FEWEST_FEATURES = 8  # across the detector; with fewer, unrelated views match by chance
_MIRRORED = 0.05  # mismatch; half a turn of a cylinder just off the axis can come down to 0.08
_UNLIKE = 0.2
_GROUPS = 8  # of neighbouring pairs, which are averaged against noise
_EXCUSED = 0.5  # of the mismatch that noise explains; with more, noisy half turns would pass


def is_reversed(sinogram: Sinogram, distance: float) -> bool:
    """Whether a fan's opposite rays agree clearly better with the angles' signs changed."""
    both = [_opposites(sinogram, sense * distance) for sense in (1, -1)]
    if not all(both):
        return False
    given, other = (Comparison(sets[0], _WIDTH).best() for sets in both)
    margin = 0.1 + 8 / np.sqrt(other.size)
    return bool(other.is_telling and np.log(given.mismatch / other.mismatch) > margin)


def is_full_turn(sinogram: Sinogram, distance: float | None) -> bool:
    """Whether a supposed half turn's second half is the mirror image of its first."""
    turn = sinogram.radians - sinogram.radians[0]
    if not _HALF_TURN[0] < turn[-1] < _HALF_TURN[1]:
        return False
    once = turn < np.pi
    sets = _opposites(Sinogram(sinogram.views[once], 2 * turn[once], sinogram.first), distance)
    widths = [width for width in _WIDTHS if _FEWEST_FEATURES * width <= sinogram.views.shape[1]]
    if len(sets) < 2:
        return False
    pairs = Pairs(*sets[0].averaged(-(-sets[0].size // _GROUPS)))
    noise = white_noise(sinogram.views)
    return any(_are_only_mirrored(pairs, width, noise) for width in widths)


def _are_only_mirrored(pairs: Pairs, width: int, noise: float) -> bool:
    """A square on the axis is mirrored after a quarter turn too, but it is also unchanged."""
    front, back = (slopes(side, width) for side in pairs.rough(width))
    change, power = np.sum((front - back) ** 2), np.sum(front**2 + back**2)
    chance = 2 * front.size * noise**2 * noise_in_slopes(width)
    if not change - chance > _UNLIKE * power:
        return False
    match = Comparison(pairs, width).best()
    allowed = _MIRRORED * min((change - chance) / power, 1) + _EXCUSED * chance / power
    return bool(match.is_telling and match.mismatch < allowed)


def scaled_angles(radians: Array, factor: float, change: str) -> str:
    """The option that gives them times that factor."""
    degrees = 0.0 + factor * np.rad2deg(radians)
    steps = np.diff(degrees)
    if np.ptp(steps) > 0.01 * abs(steps.mean()):
        return f"--angles a list of the {change} angles"
    return f"--angles={degrees[0]:.6g}:{degrees[-1] + steps.mean():.6g}"


def _opposites(sinogram: Sinogram, distance: float | None) -> list[Pairs]:
    middle = (sinogram.views.shape[1] - 1) / 2
    return opposites(parallel_views(sinogram, distance, middle) if distance else sinogram)
