"""The standard problems."""

import numpy as np

import tomo


def rays():
    """128³ cells; 500 random sources on one face to 600 receivers on the opposite one."""
    random = np.random.default_rng(0)
    sources, receivers = (
        np.column_stack([np.full(count, x), random.uniform(0, 128, (count, 2))])
        for count, x in ((500, 0), (600, 128))
    )
    return tomo.Grid((128, 128, 128), origin=0), tomo.Rays.all_pairs(sources, receivers)


def ct_irregular():
    """512² cells; 360 random angles, 726 bins and an axis 3.3 bins off centre."""
    degrees = np.sort(np.random.default_rng(0).uniform(0, 180, 360))
    return tomo.Grid((512, 512)), tomo.ParallelBeam(degrees=degrees, bins=726, center=362.5 + 3.3)


PROJECTIONS = {"rays": rays, "ct-irregular": ct_irregular}


def crosswell(cells, sensors):
    """A square of unit cells, with that many evenly spread sensors in each well."""
    depths = (np.arange(sensors) + 0.5) * cells / sensors
    return tomo.Grid((cells, cells), origin=0), tomo.Rays.crosswell(
        depths, depths, separation=cells
    )
