"""A banded matrix applied along one axis of an array."""

import numpy as np

from tomo_kernels.compile import Array, kernel


@kernel
def add_banded(
    bands: Array, shift: int, inner: int, start: int, stop: int, source: Array, target: Array
) -> None:
    """target[o, i, :] += Σ_j bands[j, i] · source[o, i + j + shift, :], where that exists.

    Both arrays are flat, with `inner` values for each (o, i). Only the pairs (o, i) numbered from
    `start` to `stop` are written.
    """
    places = bands.shape[1]
    source_places = len(source) // (len(target) // places)
    for outer in range(start // places, (stop + places - 1) // places):
        first, last = max(start - outer * places, 0), min(stop - outer * places, places)
        for j in range(len(bands)):
            low, high = max(first, -j - shift), min(last, source_places - j - shift)
            if high <= low:
                continue
            weights = bands[j, low:high]
            taken = source[(outer * source_places + low + j + shift) * inner :]
            given = target[(outer * places + low) * inner :]
            if inner == 1:
                for i in range(np.uint64(high - low)):
                    given[i] += weights[i] * taken[i]
            else:
                for place in range(high - low):
                    weight, at = weights[place], np.uint64(place * inner)
                    for i in range(np.uint64(inner)):
                        given[at + i] += weight * taken[at + i]
