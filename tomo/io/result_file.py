"""Results as NetCDF-4, which is HDF5. The manual's page on file formats has the layout."""

from __future__ import annotations

import io
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from tomo._checks import Array
from tomo._errors import InputError, quietly, reading
from tomo.geometry.rays import Rays
from tomo.geometry.scans import ConeBeam, FanBeam, ParallelBeam
from tomo.geometry.section import Section
from tomo.geometry.sphere import grid_of, radius_of
from tomo.geometry.vector_beam import VectorBeam
from tomo.inversion.weights.curve import WeightCurve
from tomo.io import hdf5
from tomo.io.reading import PathLike, as_path
from tomo.io.result_terms import packed, unpacked
from tomo.records.result import Result, map_coordinates, plane
from tomo.records.velocity import velocity_of

FORMAT, FORMAT_VERSION = "tomo result", 2
_BEAMS = {kind.__name__: kind for kind in (ParallelBeam, FanBeam, ConeBeam, VectorBeam)}
_TEXTS = "down", "quantity", "length_unit", "time_unit"
_PLACEMENT = "axes", "origin", "directions"
_CURVE = "weights", "chi2", "penalty", "score"
_CF_AXES = (
    {"units": "degrees_east", "standard_name": "longitude", "long_name": "longitude", "axis": "X"},
    {"units": "degrees_north", "standard_name": "latitude", "long_name": "latitude", "axis": "Y"},
)
_DATA_AXES = {1: ("datum",), 2: ("view", "bin"), 3: ("view", "detector_row", "bin")}


def to_json(value: Any) -> str:
    return json.dumps(value, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))


class _DeferredErrors(io.RawIOBase):
    """HDF5 cannot close a file after a failed write, so the failure is raised when it is done."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = io.FileIO(file.fileno(), "r+", closefd=False)
        self.error: OSError | None = None
        self.seek, self.tell = self._file.seek, self._file.tell  # type: ignore[method-assign]
        self.readinto = self._file.readinto  # type: ignore[method-assign]

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        count = len(left)
        try:
            while left and not self.error:
                left = left[self._file.write(left) :]
        except OSError as error:
            self.error = error
        return count

    def truncate(self, size: int | None = None) -> int:
        try:
            return self._file.truncate(size)
        except OSError as error:
            self.error = error
            return 0


def write_result(result: Result, file: BinaryIO) -> None:
    import h5netcdf

    target = _DeferredErrors(file)
    try:
        with h5netcdf.File(target, "w") as out:
            _fill(out, result)
    finally:
        if target.error:
            raise target.error


def _fill(out: Any, result: Result) -> None:
    def put(name: str, axes: tuple[str, ...], values: Any, along: int = 0, **notes: Any) -> None:
        if values is None:
            return
        if name in out.variables or not all(re.fullmatch(r"[^\W\d]\w*", n) for n in (name, *axes)):
            raise InputError(f"the names of axes and maps must be plain and their own: {name!r}")
        for axis, count in zip(axes, values.shape, strict=True):
            if axis not in out.dimensions:
                out.dimensions[axis] = count
        options: dict[str, Any] = {"fletcher32": True} if all(values.shape) else {}
        if name in ("data", "residuals", "sigma"):
            options["fillvalue"] = np.nan
        if values.ndim == 3:
            options["chunks"] = tuple(1 if k == along else n for k, n in enumerate(values.shape))
        variable = out.create_variable(name, axes, values.dtype, **options)
        variable.attrs.update({key: note for key, note in notes.items() if len(note)})
        if values.ndim == 3:
            for k in range(values.shape[along]):
                index = (*[slice(None)] * along, k)
                variable[index] = np.ma.filled(plane(values, k, along), np.nan)
        elif values.size:
            variable[:] = np.ma.filled(values, np.nan)

    out.attrs.update({"format": FORMAT, "format_version": FORMAT_VERSION})
    out.attrs.update({"tomo_version": result.version, "axes": to_json(result.axes)})
    out.attrs.update({name: text for name in _TEXTS if (text := getattr(result, name))})
    out.attrs.update({"settings": to_json(result.settings), "summary": to_json(result.summary)})
    if result.text:
        out.attrs["text"] = to_json(result.text)
    out.attrs["maps"] = to_json(list(result.maps))
    _fill_cells(out, put, result)
    length = result.length_unit if radius_of(result.grid) is None else "degrees"
    for name in ["data"] * ("data" not in result.maps) + ["residuals", "sigma"]:
        if (values := getattr(result, name)) is not None:
            put(name, _DATA_AXES[values.ndim], values, along=1)
    if (beam := result.beam) is not None:
        given = beam.arguments()
        numbers = {name: value for name, value in given.items() if not np.ndim(value)}
        out.attrs["beam"] = to_json({"kind": type(beam).__name__} | numbers)
        for name in given.keys() - numbers.keys():
            put(f"beam_{name}", ("view", "coordinate")[: np.ndim(given[name])], given[name])
    if result.rays is not None:
        put("sources", ("datum", "coordinate"), result.rays.sources, units=length)
        put("receivers", ("datum", "coordinate"), result.rays.receivers, units=length)
    if section := result.section:
        out.attrs["section"] = to_json({k: getattr(section, k) for k in _PLACEMENT})
        for name in "sources", "receivers":
            ends = getattr(section.rays, name)
            put(f"section_{name}", ("datum", "map_coordinate"), ends, units=length)
    if "lines" not in result.maps:
        put("lines", ("datum",), result.lines)
    for name in () if result.history is None else result.history.dtype.names:
        put(f"history_{name}", ("step",), result.history[name])
    if curve := result.curve:
        out.attrs["curve"] = to_json({k: v for k, v in vars(curve).items() if k not in _CURVE})
        for name in _CURVE:
            put(f"curve_{name}", ("trial",), getattr(curve, name))
    put("outliers", ("outlier",), result.outliers)
    put("singular_values", ("number",), result.singular_values)
    put("picard", ("number",), result.picard)
    described, parts = packed(result.terms)
    if described:
        out.attrs["terms"] = to_json(described)
    for name, values in parts.items():
        put(name, tuple(f"{name}_{axis}" for axis in range(values.ndim)), values)


def _fill_cells(out: Any, put: Callable[..., None], result: Result) -> None:
    """The axes, and all that has a value for each cell."""
    if (grid := result.grid) is None:
        return
    axes, length, radius = result.axes, result.length_unit, radius_of(grid)

    def put_field(name: str, values: Any, **notes: str) -> None:
        if values is not None and radius:  # programs for maps take the last axis for the longitude
            put(name, axes[::-1], values.T, actual_range=_range(values), **_for_gmt(notes))
        elif values is not None:
            put(name, axes[-values.ndim :], values, **notes)

    if radius:
        out.attrs.update({"Conventions": "CF-1.8", "radius": radius, "node_offset": np.int32(1)})
    for k, (axis, centers) in enumerate(zip(axes, grid.centers, strict=True)):
        notes: Any = {"units": length, "positive": "down" * (axis == result.down)}
        notes = _for_gmt(_CF_AXES[k]) if radius else notes
        put(axis, (axis,), centers, bounds=f"{axis}_bounds", **notes)
    for axis, values in (placed := map_coordinates(result)).items():
        put(axis, axes[:1], values, units=length)
    where = " ".join(placed)
    put_field(
        "model", result.model, long_name=result.quantity, units=result.unit, coordinates=where
    )
    for name, values in result.maps.items():
        put_field(name, values, coordinates=where)
    put_field("coverage", result.coverage, units=length)
    if radius and "velocity" not in result.maps and (velocity := velocity_of(result)):
        put_field("velocity", velocity.values * velocity.unit.factor, units=velocity.unit.name)
    # These come last, since GMT opens the first variable that has two axes.
    for axis, faces in zip(axes, grid.edges, strict=True):
        put(f"{axis}_bounds", (axis, "side"), np.column_stack([faces[:-1], faces[1:]]))


def _for_gmt(notes: dict[str, str]) -> dict[str, Any]:
    """It reads only text of a fixed length, and without the axes' units takes a map for a plane."""
    return {key: np.bytes_(text) if text.isascii() else text for key, text in notes.items()}


def _range(values: Array) -> Array:
    finite = np.ma.masked_invalid(values).compressed()
    return np.array([finite.min(), finite.max()], float) if finite.size else finite


def load(path: PathLike) -> Result:
    """Read a result back, whole.

    Parameters
    ----------
    path : str or Path
        An .h5 or .nc file that `save`, a workflow or a command wrote, in this or any earlier
        release.

    Returns
    -------
    Result
        As it was saved. `appraise` and `figures` take it.

    Examples
    --------
    >>> import tomo
    >>> A, data = [[2.0, 0.0], [0.0, 4.0]], [2.0, 8.0]
    >>> tomo.save("model.h5", tomo.Result.from_fit(tomo.solve(A, data), A, data))
    >>> tomo.load("model.h5").model.round(6)
    array([1., 2.])
    """
    with reading(source := as_path(path), "a result"):
        if not h5py.is_hdf5(source):
            raise InputError("this is not an HDF5 file, which a result must be")
        with h5py.File(source, "r") as file:
            return _read(file)


def is_result(path: Path) -> bool:
    with reading(path, "an HDF5 file"):
        if not h5py.is_hdf5(path):
            return False
        with h5py.File(path, "r") as file:
            return hdf5.attribute(file, "format") == FORMAT


def _read(file: Any) -> Result:
    if hdf5.attribute(file, "format") != FORMAT:
        raise InputError("this HDF5 file is not a result of tomo; tomo.read_scan reads scans")
    if (version := int(hdf5.attribute(file, "format_version"))) > FORMAT_VERSION:
        raise InputError(f"it has format {version}, so it needs a later release of tomo")

    def get(name: str) -> Any:
        return None if (node := hdf5.dataset(file, name)) is None else hdf5.values(node)

    def parsed(name: str) -> Any:
        return json.loads(hdf5.attribute(file, name))

    def edges(axis: str) -> Array:
        bounds = get(f"{axis}_bounds")
        return np.append(bounds[:, 0], bounds[-1, 1])

    def field(name: str) -> Any:
        values = get(name)
        return np.ascontiguousarray(values.T) if radius and values is not None else values

    axes = tuple(parsed("axes"))
    radius = float(np.squeeze(file.attrs["radius"])) if "radius" in file.attrs else None
    arrays = {name: get(name) for name in ("sigma", "outliers", "singular_values")}
    arrays |= {name: field(name) for name in ("model", "coverage")}
    arrays |= {name: hdf5.attribute(file, name) for name in _TEXTS}
    if "residuals" in file:
        arrays["residuals"] = np.ma.masked_invalid(get("residuals"), copy=False)
    maps = parsed("maps")
    if "data" in file and "data" not in maps:
        data = np.ma.masked_invalid(get("data"), copy=False)
        arrays["data"] = data if np.ma.is_masked(data) else data.data
    if "beam" in file.attrs:
        numbers = parsed("beam")
        tables = {k[5:]: get(k) for k in file if k.startswith("beam_") and k not in maps}
        with quietly():  # the result has the warnings about its angles
            arrays["beam"] = _BEAMS[numbers.pop("kind")](**numbers, **tables)
    if "section" in file.attrs:
        told, rays = parsed("section"), Rays(get("section_sources"), get("section_receivers"))
        origin, directions = np.array(told["origin"]), np.array(told["directions"])
        arrays["section"] = Section(tuple(told["axes"]), origin, directions, rays)
    if "text" in file.attrs:
        arrays["text"] = parsed("text")
    if "terms" in file.attrs:
        arrays["terms"] = unpacked(parsed("terms"), get)
    arrays |= {name: get(name) for name in ("picard", "lines") if name not in maps}
    if "sources" in file:
        arrays["rays"] = Rays(get("sources"), get("receivers"))
    if steps := {k.removeprefix("history_"): get(k) for k in file if k.startswith("history_")}:
        arrays["history"] = np.rec.fromarrays(
            list(steps.values()), [(k, v.dtype) for k, v in steps.items()]
        )
    if "curve" in file.attrs:
        arrays["curve"] = WeightCurve(**parsed("curve"), **{k: get(f"curve_{k}") for k in _CURVE})
    return Result(
        grid=grid_of([*map(edges, axes)], radius) if axes else None,
        axes=axes,
        maps={name: field(name) for name in maps},
        settings=parsed("settings"),
        summary=parsed("summary"),
        version=hdf5.attribute(file, "tomo_version"),
        **arrays,
    )
