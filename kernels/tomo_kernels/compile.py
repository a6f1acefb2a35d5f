"""The one decorator through which every kernel is compiled and cached."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numpy.typing import NDArray

import tomo_kernels

Array = NDArray[Any]

# Without Numba's runtime, passing an array to a helper costs no reference counting.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_FOLDER = Path(__file__).parent
_IMPORTS = re.compile(r"^from tomo_kernels(?:\.(\w+)| import (.+))", re.MULTILINE)


@functools.cache
def _fingerprint(module: str) -> str:
    """Of a module's source, and that of each one here that it imports."""
    source = (_FOLDER / f"{module}.py").read_text("utf-8")
    imported = re.findall(r"\w+", " ".join(map("".join, _IMPORTS.findall(source))))
    parts = [repr(bool(numba.config.BOUNDSCHECK)), source, *map(_fingerprint, imported)]
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:10]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, and keep the result on disk if any cache folder is writable."""
    # Numba notices neither a changed callee in another file nor changed options, but it names
    # its cache files after the function.
    function.__qualname__ += f"_{_fingerprint(function.__module__.rpartition('.')[2])}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


class _Watcher(event.Listener):
    def on_start(self, start: Any) -> None:
        if start.data["dispatcher"].py_func.__module__.startswith(__package__):
            for tell in tomo_kernels.before_compiling:
                tell()

    def on_end(self, end: Any) -> None:
        pass


event.register("numba:compile", _Watcher())


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call. It is cached as part of them."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
