"""What all readers share: paths, and text in whatever encoding it came."""

import codecs
import io
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tomo import _memory
from tomo._errors import InputError

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROLS = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")


def as_path(path: object, otherwise: str = "") -> Path:
    """`otherwise` is what else the argument may be."""
    if not isinstance(path, str | os.PathLike):
        name, kinds = "the input" if otherwise else "path", f" or {otherwise}" * bool(otherwise)
        raise InputError(f"{name} must be a file's name{kinds}, but got {type(path).__name__}")
    return Path(path)


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Numbers are the same in every legacy code page, and µ in most."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("tomo-legacy", _as_windows)


@contextmanager
def text_lines(path: Path) -> Iterator[Iterator[str]]:
    with path.open("rb") as file:
        _memory.require(2 * os.fstat(file.fileno()).st_size, "this table", "split it")
        with decoded(file) as text:
            yield text


@contextmanager
def decoded(file: Any) -> Iterator[Iterator[str]]:
    """The lines of a binary file that can `peek`."""
    start = file.peek(4096)[:4096]
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if encoding is None and 0 in start:
        even, odd = (2 * start[k::2].count(0) / len(start) for k in (0, 1))
        if max(even, odd) >= 0.6 and min(even, odd) <= 0.1:
            encoding = "utf-16-le" if odd > even else "utf-16-be"
        elif _CONTROLS.search(start) or even + odd > 1:  # a few NULs may pad a text
            raise InputError("this is not a table in text; it holds binary data")
    errors = "strict" if encoding else "tomo-legacy"
    with io.TextIOWrapper(file, encoding or "utf-8-sig", errors) as text:
        yield iter(text)
