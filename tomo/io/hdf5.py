"""Datasets and attributes of HDF5 files that may be damaged, or point to others that are gone."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tomo import _memory
from tomo._checks import Array
from tomo._errors import InputError


def words(value: Any) -> str:
    values = (
        v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in np.ravel(value)
    )
    return ":".join(values).strip()


def attribute(node: Any, name: str, default: str = "") -> str:
    return words(node.attrs.get(name, default)) or default


def member(group: Any, name: str) -> Any:
    """None if there is none, and an error if it is a link that leads nowhere."""
    *parents, last = name.split("/")
    for parent in parents:
        if not isinstance(group := member(group, parent), h5py.Group):
            return None
    link = group.get(last, getlink=True)
    if link is None or (node := group.get(last)) is not None:
        return link and node
    place = f"{group.name.rstrip('/')}/{last}"
    for _ in range(8):
        if isinstance(link, h5py.SoftLink):
            link = group.get(link.path, getlink=True) or link
    if isinstance(link, h5py.ExternalLink):
        raise InputError(
            f"{place} is a link to {link.path} in the file {link.filename}, which is missing"
        )
    raise InputError(f"{place} is a link that leads nowhere")


def dataset(group: Any, name: str) -> Any:
    """Likewise. HDF5 would read what was never written, or lies in a missing file, as zeros."""
    node = member(group, name)
    if not isinstance(node, h5py.Dataset):
        return None
    if node.shape is None:
        raise InputError(f"{node.name} is empty")
    for source in sources(node):
        if not source.is_file():
            raise InputError(f"{node.name} takes its data from the file {source}, which is missing")
    if node.size and not (node.is_virtual or node.external or node.id.get_storage_size()):
        raise InputError(f"{node.name} claims the shape {node.shape}, but holds no data")
    return node


def sources(node: Any) -> list[Path]:
    """The files that a dataset's values lie in."""
    own = Path(node.file.filename)
    names = {part.file_name for part in node.virtual_sources()} if node.is_virtual else set()
    paths = [own.parent / name for name in sorted(names - {"."}) if "%b" not in name]
    beside = (own.parent / path.name for path in paths)
    return [
        own,
        *(a if a.exists() or not b.exists() else b for a, b in zip(paths, beside, strict=True)),
    ]


def values(node: Any) -> Array:
    _memory.require(node.nbytes, f"{node.name} of shape {node.shape}", "check the file")
    return np.asarray(node[()])
