"""Synthetic input files, written into the current folder."""

import h5py
import numpy as np
import pytest

import tomo

DEPTHS = np.linspace(0, 10, 15)
RAYS = tomo.Rays.crosswell(DEPTHS, DEPTHS, separation=6)
EARTH = tomo.Phantom.box((-1, -1), (7, 11)) + tomo.Phantom.box((-1, 4), (7, 6), 0.2)
TIMES = EARTH.integrals(RAYS) + np.random.default_rng(0).normal(0, 0.02, len(RAYS))
GRID, ON_GRID = tomo.Grid((6, 10), origin=0), ("--cell", 1, "--extent", "0,6,0,10")
#: For tests whose times ignore the bending that their contrasts would cause.
ALONG_STRAIGHT_RAYS = pytest.mark.filterwarnings("ignore:in this model the rays would bend")


def table(header="sx,sz,rx,rz,t,sigma", values=TIMES, sigma=0.02, rays=RAYS):
    columns = np.column_stack([rays.sources, rays.receivers, values, np.full(len(rays), sigma)])
    np.savetxt("picks.csv", columns, delimiter=",", header=header, comments="")
    return "picks.csv"


def in_gradient(rays, top=0.5, slope=0.04):
    a, b = (top + slope * ends[:, -1] for ends in (rays.sources, rays.receivers))
    return np.arccosh(1 + (slope * rays.lengths) ** 2 / (2 * a * b)) / slope


def line():
    """Rays between sensors on a hill, and their times with errors of 0.1."""
    x = np.arange(0, 41, 2.0)
    sensors = np.column_stack([x, 3 * (x / 20 - 1) ** 2])
    rays = tomo.Rays.all_pairs(sensors[::4], sensors)
    rays = rays[rays.lengths > 0]
    return rays, in_gradient(rays) + np.random.default_rng(0).normal(0, 0.1, len(rays))


DEGREES = np.arange(0, 180, 2.0)
OBJECT = tomo.Phantom.ellipsoid((2, -3), (20, 15), 0.02) + tomo.Phantom.box((0, 0), (8, 6), 0.01)
BEAM = tomo.ParallelBeam(degrees=DEGREES, bins=64, center=33.4)
DEPTH = OBJECT.integrals(BEAM)


def scan(rows=1, units=None, **changes):
    """Row k sees the object with 1 + k/10 times its attenuation."""
    depth = DEPTH[:, None] * (1 + np.arange(rows) / 10)[:, None]
    parts = {
        "data": np.uint16(100.5 + 60_000 * np.exp(-depth)),
        "data_white": np.full((3, rows, 64), 60_100, ">u2"),
        "data_dark": np.full((2, rows, 64), 100, "u2"),
        "theta": DEGREES,
    }
    with h5py.File("scan.h5", "w") as file:
        for name, value in (parts | changes).items():
            if value is not None:
                file[f"exchange/{name}"] = value
        if units:
            file["exchange/theta"].attrs["units"] = units
    return "scan.h5"
