"""Built operators as files. Their grid and rays go along, so any release can build them anew."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from tomo._checks import Array
from tomo._errors import InputError, quietly
from tomo.geometry.great_circles import GreatCircles
from tomo.geometry.grid import Grid, as_grid
from tomo.geometry.rays import Rays, RaySet, as_ray_set
from tomo.geometry.scans import ConeBeam, FanBeam, ParallelBeam
from tomo.geometry.sphere import great_circles, grid_of, radius_of
from tomo.geometry.vector_beam import VectorBeam
from tomo.io.container import Kind, read_container, write_container
from tomo.io.reading import as_path
from tomo.operators.operator import Operator, Tuned
from tomo.operators.projector import assemble
from tomo.projection.building import row_products
from tomo.projection.great_circles import tracer_for
from tomo.projection.stack import as_layers
from tomo.projection.stored import Band, StoredRows
from tomo.projection.symmetric_projector import SymmetricProjector
from tomo.projection.symmetry_map import Moves, SymmetryMap
from tomo.projection.tiling import Tiling
from tomo_kernels.pieces import GROUP

_KIND = Kind("an operator saved by tomo.save_operator", b"\x89TOMOOP\n", version=1)
_RAY_SETS: dict[str, type[RaySet]] = {
    kind.__name__: kind
    for kind in (GreatCircles, Rays, ParallelBeam, FanBeam, ConeBeam, VectorBeam)
}
# Format 1 keeps the symmetry map under the key "fold".
_TABLES = "traced", "starts", "places"


def save_operator(path: str | os.PathLike[str], A: Operator) -> None:
    """Write a built operator to a file, with its grid and rays, for ``tomo.load_operator``.

    The file is written whole or not at all. Saving over one that is in use is safe.

    Parameters
    ----------
    path : str or path-like
        The file to write, with any ending.
    A : Operator
        From ``tomo.projector`` without ``comm``, or from ``tomo.as_operator`` on a sparse array.

    Raises
    ------
    InputError
        If A is any other operator.

    Examples
    --------
    >>> import tomo
    >>> A = tomo.projector(tomo.Grid((8, 8)), tomo.ParallelBeam(degrees=[0, 45, 90], bins=12))
    >>> tomo.save_operator("scan.tomo", A)
    >>> tomo.load_operator("scan.tomo")
    <stored float64 operator from (8, 8) to (3, 12)>
    """
    target = as_path(path)
    if not isinstance(A, Operator) or A.tuned is None:
        raise InputError(
            f"A must come from tomo.projector, or from tomo.as_operator on a sparse array, "
            f"but is {A if isinstance(A, Operator) else type(A).__name__}"
        )
    symmetric, rays, share = A.tuned
    if share or symmetric is None:
        raise InputError("A is spread over several ranks; only one built without comm can be saved")
    symmetry = symmetric.symmetry
    facts: dict[str, Any] = {
        "dtype": A.dtype.name,
        "lanes": symmetric.lanes,
        "fold": {"rays": symmetry.rays, "layers": symmetry.layers, "stride": symmetry.stride},
        "bands": [],
        "rays": None,
    }
    arrays = {f"fold/{name}": getattr(symmetry, name) for name in _TABLES}
    arrays |= {"views/axes": symmetry.views.axes, "views/signs": symmetry.views.signs}
    # A sphere's edges have a name of their own, lest an earlier release take them for lengths.
    facts |= {"radius": radius} if (radius := radius_of(A.grid)) else {}
    for axis, faces in enumerate(A.grid.edges if A.grid else ()):
        arrays[f"{'degrees' if radius else 'edges'}/{axis}"] = faces
    if rays is not None:
        given = rays.arguments()
        arrays |= {f"rays/{name}": value for name, value in given.items() if np.ndim(value)}
        numbers = {name: value for name, value in given.items() if not np.ndim(value)}
        facts["rays"] = {"kind": _kind_of(rays), "numbers": numbers}
    if symmetric.sums_faces:
        # Chords are listed again in a moment. A reader that ignores this key traces every ray.
        facts["chords"] = symmetric.stored.count if symmetric.stored else 0
    if isinstance(symmetric.stored, StoredRows):
        arrays["layout"] = symmetric.stored.tiling.layout
        for number, (span, groups, *rest) in enumerate(symmetric.stored.bands):
            facts["bands"].append([span.start, span.stop])
            parts = zip(Band._fields[1:], (groups.view(np.int32), *rest), strict=True)
            arrays |= {f"band {number}/{name}": array for name, array in parts}
    write_container(target, _KIND, facts, arrays)


def load_operator(
    path: str | os.PathLike[str], grid: Grid | None = None, rays: RaySet | None = None
) -> Operator:
    """Load an operator that ``tomo.save_operator`` wrote, without building it again.

    The file is read once to check it. Its entries, if it has any, are then mapped into memory, so
    processes share them. Do not edit the file in place while it is mapped; saving over it is safe.

    Parameters
    ----------
    path : str or path-like
        The file to read.
    grid : Grid, optional
        Refuse an operator that was built for another grid.
    rays : Rays, ParallelBeam, FanBeam, ConeBeam or VectorBeam, optional
        Refuse an operator that was built for other rays.

    Returns
    -------
    Operator
        The one that was saved.

    Raises
    ------
    InputError
        If the file is damaged, from a newer release, or for another ``grid`` or other ``rays``.

    Warnings
    --------
    The checksums catch accidents, not forgery, and the kernels trust what passes them. Load only
    files whose source you trust.

    Examples
    --------
    >>> import tomo
    >>> grid, scan = tomo.Grid((2, 3)), tomo.ParallelBeam(degrees=[0], bins=3)
    >>> tomo.save_operator("scan.tomo", tomo.projector(grid, scan))
    >>> tomo.load_operator("scan.tomo", grid, scan).project([[1, 2, 3], [10, 20, 30]])
    array([[11., 22., 33.]])
    """
    facts, arrays = read_container(as_path(path), _KIND)

    def folder(name: str) -> dict[str, Array]:
        start = f"{name}/"
        return {key.removeprefix(start): a for key, a in arrays.items() if key.startswith(start)}

    def copies(name: str) -> dict[str, Array]:
        return {key: np.array(array) for key, array in folder(name).items()}

    edges, radius = [*(folder("edges") or folder("degrees")).values()], facts.get("radius")
    own_grid = grid_of(edges, radius) if edges else None
    own_rays = None
    if facts["rays"]:
        with quietly():  # any doubt about them was raised when they were first made
            own_rays = _RAY_SETS[facts["rays"]["kind"]](
                **facts["rays"]["numbers"], **folder("rays")
            )
    if grid is not None and as_grid(grid) != own_grid:
        raise InputError(f"{path} was built for the grid {own_grid!r}, but grid is {grid!r}")
    if radius and isinstance(rays, Rays):
        rays = great_circles(rays, radius)
    if rays is not None and (difference := _difference(own_rays, rays)):
        raise InputError(f"{path} was built for other rays: {difference}")

    dtype = np.dtype(facts["dtype"])
    stored: Any = None
    symmetry = SymmetryMap(Moves(**copies("views")), **copies("fold") | facts["fold"])
    if facts["bands"]:
        bands = []
        for number, span in enumerate(facts["bands"]):
            groups, *rest = (arrays[f"band {number}/{name}"] for name in Band._fields[1:])
            bands.append(Band(slice(*span), groups.view(GROUP), *rest))
        stored = StoredRows(Tiling(np.array(arrays["layout"])), bands)
    if own_grid is None or own_rays is None:
        symmetric = SymmetricProjector(symmetry, stored, None, facts["lanes"], dtype)
        return Operator(symmetric, own_grid, (symmetry.rays,), "stored", Tuned(symmetric, None))
    layers = as_layers(own_grid, own_rays)
    split, traced = stored.count if stored else facts.get("chords", 0), None
    if not stored or split < len(symmetry.traced):
        with quietly():  # of rays that leave the grid
            tracer = tracer_for(layers.grid, layers.rays).select(symmetry.traced)
        stored, traced = row_products(tracer, split, dtype, stored, sums_faces="chords" in facts)
    symmetric = SymmetricProjector(symmetry, stored, traced, facts["lanes"], dtype)
    return assemble(own_grid, own_rays, layers, symmetric)


def _kind_of(rays: RaySet) -> str:
    return next(name for name, kind in _RAY_SETS.items() if isinstance(rays, kind))


def _difference(own: RaySet | None, given: RaySet) -> str | None:
    as_ray_set(given, getattr(given, "ndim", 0), "file")
    if own is None or (_kind_of(own), own.data_shape) != (_kind_of(given), given.data_shape):
        return f"it has {own!r}, but rays is {given!r}"
    ours, theirs = own.arguments(), given.arguments()
    for name, value in ours.items():
        if not np.array_equal(value, theirs.get(name, ())):
            return f"they differ in {name}"
    return None
