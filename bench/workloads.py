"""The standard problems."""

import numpy as np

import tomo


def two_faces(cells, sources, receivers):
    """A cube; every random source on one face to every random receiver on the opposite one."""
    random = np.random.default_rng(0)
    ends = (
        np.column_stack([np.full(count, x), random.uniform(0, cells, (count, 2))])
        for count, x in ((sources, 0), (receivers, cells))
    )
    return tomo.Grid((cells,) * 3, origin=0), tomo.Rays.all_pairs(*ends)


def ct_irregular():
    """512² cells; 360 random angles, 726 bins and an axis 3.3 bins off centre."""
    degrees = np.sort(np.random.default_rng(0).uniform(0, 180, 360))
    return tomo.Grid((512, 512)), tomo.ParallelBeam(degrees=degrees, bins=726, center=362.5 + 3.3)


PROJECTIONS = {"rays": lambda: two_faces(128, 500, 600), "ct-irregular": ct_irregular}


def crosswell(cells, sensors):
    """A square of unit cells, with that many evenly spread sensors in each well."""
    depths = (np.arange(sensors) + 0.5) * cells / sensors
    return tomo.Grid((cells, cells), origin=0), tomo.Rays.crosswell(
        depths, depths, separation=cells
    )
