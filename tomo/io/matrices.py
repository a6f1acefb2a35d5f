"""A user's own matrix, from Matrix Market or from SciPy's .npz."""

import zipfile
import zlib
from pathlib import Path

from scipy import io, sparse

from tomo import _memory
from tomo._errors import InputError
from tomo.operators.operator import Operator, as_operator

MATRIX_ENDINGS = ".mtx", ".mtx.gz", ".npz"


def read_matrix(path: Path) -> Operator:
    try:
        path.open("rb").close()  # for a plain account of a missing file
        if path.suffix.lower() == ".npz":
            return as_operator(sparse.load_npz(path))  # which never unpickles
        rows, columns, entries, *_ = io.mminfo(path)
        _memory.require(32 * entries + 8 * (rows + columns), "this matrix", "check its header")
        return as_operator(io.mmread(path))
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
