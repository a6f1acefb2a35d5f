"""A user's own matrix, from Matrix Market or from SciPy's .npz."""

import codecs
import gzip
import re
import zipfile
import zlib
from io import BytesIO
from pathlib import Path
from typing import Any

from scipy import io, sparse

from tomo import _memory
from tomo._errors import InputError
from tomo.operators.operator import Operator, as_operator

MATRIX_ENDINGS = ".mtx", ".mtx.gz", ".npz"
# SciPy stops at the first character that it does not know, so 1,5 is 1 and 1.5D2 is 1.5.
_NO_NUMBER = re.compile(rb"[^0-9eE+.\s-]|[0-9.][+-]")
_COMMENTS = re.compile(rb"(?:\s*%.*)*")


def read_matrix(path: Path) -> tuple[Operator, Any]:
    """Checked and tuned, and as it was read."""
    try:
        path.open("rb").close()  # for a plain account of a missing file
        is_npz = path.suffix.lower() == ".npz"
        matrix = sparse.load_npz(path) if is_npz else _matrix_market(path)  # neither unpickles
        return as_operator(matrix), matrix
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except (
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        OverflowError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        kind = "a sparse .npz" if path.suffix.lower() == ".npz" else "Matrix Market"
        raise InputError(f"cannot read {path} as {kind}: {error}") from None


def _matrix_market(path: Path) -> Any:
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
        text = file.read().removeprefix(codecs.BOM_UTF8)
    rows, columns, entries, _, field, _ = io.mminfo(BytesIO(text))
    _memory.require(32 * entries + 8 * (rows + columns), "this matrix", "check its header")
    body = comments.end() if (comments := _COMMENTS.match(text)) else 0
    odd = _NO_NUMBER.search(text, body)
    if odd := odd or (re.compile(rb"[.eE]").search(text, body) if field == "integer" else None):
        start = text.rfind(b"\n", 0, odd.start()) + 1
        number, line = text.count(b"\n", 0, start) + 1, text[start : start + 60].splitlines()[0]
        shown = line.decode(errors="replace")
        raise InputError(f"line {number} must hold plain {field} numbers, but is {shown!r}")
    return io.mmread(BytesIO(text))
