"""What the engine raises and warns."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_listeners: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


class InputError(ValueError):
    """An argument or a file is not what was expected. The message names the cause.

    Examples
    --------
    >>> import tomo
    >>> try:
    ...     tomo.solve([[1.0]], [2.0], damp=-1)
    ... except tomo.InputError as error:
    ...     print(error)
    damp must be non-negative, but it is -1
    """

    __module__ = "tomo"

    def __init_subclass__(cls) -> None:
        # Subclasses only steer the engine's own handlers. A traceback names what a user can catch.
        cls.__module__, cls.__qualname__ = "tomo", "InputError"
        cls.__name__ = cls.__qualname__

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return InputError, (str(self),)


class TomoWarning(UserWarning):
    """A result was produced, but there is reason to doubt it. The message names the remedy.

    Whatever the warning filters do with it, it is also kept in ``fit.warnings`` and in
    ``result.summary["warnings"]``.

    Examples
    --------
    >>> import warnings
    >>> import tomo
    >>> with warnings.catch_warnings(action="ignore", category=tomo.TomoWarning):
    ...     fit = tomo.solve([[1.0], [1.0]], [0.0, 4.0], sigma=1, target_chi2=1)
    >>> fit.warnings[0][:25]
    'the best model has χ² = 4'
    """

    __module__ = "tomo"


def warn(message: str) -> None:
    """Issue a `TomoWarning` that points at the user's line, however deep the call."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    for heard in _listeners.get():
        if message not in heard:
            heard.append(message)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("tomo.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TomoWarning, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Yield a list that takes each warning once. They are issued all the same."""
    heard: list[str] = []
    token = _listeners.set((*_listeners.get(), heard))
    try:
        yield heard
    finally:
        _listeners.reset(token)


@contextmanager
def quietly() -> Iterator[list[str]]:
    """For trials, and for work whose warnings have been given already. Yield those held back."""
    token = _held.set(held := list[str]())
    try:
        yield held
    finally:
        _held.reset(token)


class _FileError(InputError):
    """It names its file already."""


@contextmanager
def reading(path: Path, kind: str = "") -> Iterator[None]:
    """With `kind`, a library does the reading, and whatever it raises is put down to damage."""
    try:
        if not path.is_dir() and not path.is_fifo():
            path.open("rb").close()  # the libraries' own accounts of a missing file are long
        yield
    except _FileError:
        raise
    except InputError as error:
        raise _FileError(f"{path}: {error}") from None
    except UnicodeError:
        raise _FileError(f"cannot read {path}: its text is damaged or cut short") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno and error.strerror:
            raise _FileError(f"cannot read {path}: {os.strerror(error.errno)}") from None
        if not kind:
            raise
        cause = " ".join(str(error).split()) or type(error).__name__
        raise _FileError(f"cannot read {path} as {kind}: {cause}") from None
