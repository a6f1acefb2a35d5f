"""Parallel-beam scans in the Data Exchange layout of HDF5."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tomo import _checks, _memory
from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo.inversion.slices import Counts

_DEGREES, _RADIANS = ("deg", "degree", "degrees", "°"), ("rad", "radian", "radians")


def read_exchange(path: Path) -> Counts:
    try:
        path.open("rb").close()  # h5py's own account of a missing file is long
        if not h5py.is_hdf5(path):
            raise InputError("this is not an HDF5 file, which a Data Exchange scan must be")
        with h5py.File(path, "r") as file:
            return _scan(file)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, KeyError, RuntimeError) as error:  # h5py raises all three on damage
        cause = error.strerror if isinstance(error, OSError) and error.errno else error
        raise InputError(f"cannot read {path}: {cause}") from None


def _scan(file: h5py.File) -> Counts:
    counts = _read(file, "data")
    if counts.ndim != 3:
        raise InputError(f"/exchange/data must be (angle, row, bin), but has shape {counts.shape}")
    _require_order(file["exchange/data"])
    frame = counts.shape[1:]
    flat = _mean_frame(file, "data_white", frame)
    if file.get("exchange/data_dark", getlink=True) is None:
        warn("the scan has no /exchange/data_dark, so the dark level is taken as 0")
        dark = np.zeros(frame)
    else:
        dark = _mean_frame(file, "data_dark", frame)
    return Counts(counts, flat, dark, _radians(file, len(counts)))


def _read(file: h5py.File, name: str) -> Array:
    place = f"/exchange/{name}"
    dataset = file.get(place)
    if not isinstance(dataset, h5py.Dataset):
        raise InputError(f"a Data Exchange scan must have the dataset {place}, but this has none")
    if dataset.dtype.kind not in "iuf" or not dataset.size:
        raise InputError(
            f"{place} must hold numbers, but is {dataset.dtype} of shape {dataset.shape}"
        )
    _memory.require(dataset.nbytes, f"{place} of shape {dataset.shape}", "split the scan by rows")
    return np.asarray(dataset[()])


def _text(dataset: Any, attribute: str, default: str) -> str:
    values = np.ravel(dataset.attrs.get(attribute, default))
    words = (v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values)
    return ":".join(words).strip().lower() or default


def _require_order(dataset: Any) -> None:
    axes = _text(dataset, "axes", "theta:y:x")
    if axes.split(":")[0] in ("x", "y") or axes.endswith(":x:y"):
        raise InputError(f"{dataset.name} must have the axes theta:y:x, but has {axes}")


def _mean_frame(file: h5py.File, name: str, shape: tuple[int, ...]) -> Array:
    frames = _read(file, name)
    if frames.ndim not in (2, 3) or frames.shape[-2:] != shape:
        raise InputError(
            f"/exchange/{name} must hold frames of shape {shape}, but has shape {frames.shape}"
        )
    with np.errstate(all="ignore"):  # a pixel that is not finite gets masked
        return frames.reshape(-1, *shape).mean(axis=0, dtype=np.float64)


def _radians(file: h5py.File, count: int) -> Array:
    theta = _checks.finite_array("/exchange/theta", _read(file, "theta"))
    if theta.shape != (count,):
        raise InputError(
            f"/exchange/theta must hold {count} angles, one for each projection, "
            f"but has shape {theta.shape}"
        )
    units = _text(file["exchange/theta"], "units", "degrees")
    if units not in _DEGREES + _RADIANS:
        raise InputError(f"/exchange/theta must be in degrees or radians, but has units {units!r}")
    if units in _RADIANS:
        return theta
    if count > 2 and np.ptp(theta) < 7:
        warn(f"the angles span only {np.ptp(theta):.3g}°; if they are radians, set theta's units")
    return np.deg2rad(theta)
