"""Great circles and cells on a sphere by plain vector algebra."""

import numpy as np

import tomo


def globe(cell, west=-180):
    return tomo.SphereGrid(west + np.arange(0, 360.1, cell), np.arange(-90, 90.1, cell))


def random_rays(count, seed=0, lon=(-180, 360), lat=(-90, 90)):
    random, heights = np.random.default_rng(seed), np.sin(np.radians(lat))
    latitudes = np.degrees(np.arcsin(random.uniform(*heights, (2, count))))
    return tomo.Rays(*np.stack([random.uniform(*lon, (2, count)), latitudes], axis=-1))


def vectors(points):
    lon, lat = np.radians(np.moveaxis(points, -1, 0))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def centers(grid):
    return np.stack(np.meshgrid(*grid.centers, indexing="ij"), axis=-1)


def areas(grid):
    lon, lat = map(np.radians, grid.edges)
    return grid.radius**2 * np.outer(np.diff(lon), np.diff(np.sin(lat)))


def arc_angles(rays):
    a, b = vectors(rays.sources), vectors(rays.receivers)
    return np.arctan2(np.linalg.norm(np.cross(a, b), axis=1), np.sum(a * b, axis=1))


def clipped_rows(grid, rays):
    """Cut each arc wherever its circle meets a line, and look up the middle of each piece."""
    (lon, lat), rows = grid.edges, np.zeros((len(rays), *grid.shape))
    ends = vectors(rays.sources), vectors(rays.receivers)
    for row, a, b, angle in zip(rows, *ends, arc_angles(rays), strict=True):
        u = (b - a * np.cos(angle)) / np.sin(angle)
        normals = vectors(np.column_stack([lon + 90, 0 * lon]))
        heights = np.sin(np.radians(lat)) / max(np.hypot(a[2], u[2]), 1e-300)
        apex, sides = np.arctan2(u[2], a[2]), np.arccos(heights.clip(-1, 1))
        cuts = np.r_[np.arctan2(-normals @ a, normals @ u), apex + sides, apex - sides] % np.pi
        cuts = np.unique(np.r_[0, cuts[cuts < angle], angle])
        middles = (cuts[1:] + cuts[:-1])[:, None] / 2
        x, y, z = (a * np.cos(middles) + u * np.sin(middles)).T
        i = np.searchsorted(lon, (np.degrees(np.arctan2(y, x)) - lon[0]) % 360 + lon[0]) - 1
        j = np.searchsorted(lat, np.degrees(np.arctan2(z, np.hypot(x, y)))) - 1
        inside = (i < grid.shape[0]) & (j >= 0) & (j < grid.shape[1])
        np.add.at(row, (i[inside], j[inside]), grid.radius * np.diff(cuts)[inside])
    return rows.reshape(len(rays), -1)
