"""What the engine raises and warns."""

import inspect
import warnings


class InputError(ValueError):
    """An argument or a file is not what was expected."""


class TomoWarning(UserWarning):
    """A result was produced, but there is reason to doubt it."""


def warn(message: str) -> None:
    """Issue a `TomoWarning` that points at the user's line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("tomo."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TomoWarning, stacklevel=level)
