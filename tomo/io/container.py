"""A file of named arrays that can be mapped into memory, and whose damage is always noticed.

It begins with 8 bytes that name its kind, then as little-endian integers the format version (4
bytes), the header's CRC-32 (4) and its length (8). The header is JSON: the caller's "facts", and
for each of the "arrays" its dtype, shape, CRC-32 and offset. Offsets count from the first multiple
of 64 after the header. Arrays are little-endian and in C order.
"""

import json
import math
import os
import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from tomo import _threads
from tomo._checks import Array
from tomo._errors import InputError
from tomo.io.output import write_whole

_PRELUDE = struct.Struct("<8sIIQ")
_ALIGNMENT = 64


class Kind(NamedTuple):
    name: str
    magic: bytes
    version: int


def write_container(path: Path, kind: Kind, facts: Any, arrays: dict[str, Array]) -> None:
    plain = [np.ascontiguousarray(a, a.dtype.newbyteorder("<")) for a in arrays.values()]
    listed, size = {}, 0
    for name, array, crc in zip(arrays, plain, _checksums(plain), strict=True):
        listed[name] = {"dtype": array.dtype.str, "shape": array.shape, "crc": crc, "offset": size}
        size += _padded(array.nbytes)
    header = json.dumps({"facts": facts, "arrays": listed, "size": size}).encode()

    def write(file: BinaryIO) -> None:
        prelude = _PRELUDE.pack(kind.magic, kind.version, zlib.crc32(header), len(header))
        for part in (memoryview(prelude + header), *(array.data for array in plain)):
            count = file.write(part)
            file.write(bytes(_padded(count) - count))

    write_whole(path, write)


def read_container(path: Path, kind: Kind) -> tuple[Any, dict[str, Array]]:
    """The facts, and the arrays as read-only maps."""
    try:
        with path.open("rb") as file:
            return _read(file, kind)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read(file: BinaryIO, kind: Kind) -> tuple[Any, dict[str, Array]]:
    prelude, size = file.read(_PRELUDE.size), os.fstat(file.fileno()).st_size
    if not prelude.startswith(kind.magic):
        raise InputError(f"this is not {kind.name}")
    if len(prelude) < _PRELUDE.size:
        raise _damaged("it is cut short")
    _, version, crc, length = _PRELUDE.unpack(prelude)
    if not 1 <= version <= kind.version:
        raise InputError(
            f"the file has format version {version}, but this release reads up to "
            f"{kind.version}; it is from a newer release, or damaged"
        )
    if length > size or zlib.crc32(text := file.read(length)) != crc or not text:
        raise _damaged("its header fails its checksum")
    header, start = json.loads(text), _padded(_PRELUDE.size + length)
    if size != start + header["size"]:
        raise _damaged(f"it has {size:,} bytes, but was written with {start + header['size']:,}")

    content, arrays = np.asarray(np.memmap(file, mode="r"))[start:], {}
    for name, entry in header["arrays"].items():
        dtype = np.dtype(entry["dtype"])
        raw = content[entry["offset"] :][: math.prod(entry["shape"]) * dtype.itemsize]
        arrays[name] = raw.view(dtype).reshape(entry["shape"])
    for name, found in zip(arrays, _checksums([*arrays.values()]), strict=True):
        if found != header["arrays"][name]["crc"]:
            raise _damaged(f"its array {name} fails its checksum")
    return header["facts"], arrays


def _checksums(arrays: list[Array]) -> list[int]:
    return _threads.run(lambda array: zlib.crc32(array.data), arrays)


def _padded(size: int) -> int:
    return size + -size % _ALIGNMENT


def _damaged(sign: str) -> InputError:
    return InputError(f"the file is damaged: {sign}")
