"""Write files whole or not at all."""

import os
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from tomo._errors import InputError


def check_writable(path: Path, source: Path | None) -> None:
    """Fail before the work, not after it."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: it is not a plain file")
        if source and source.exists() and path.exists() and path.samefile(source):
            raise InputError(f"cannot write {path}: it is the input")
        draft = _draft(path.resolve())
        draft.touch(exist_ok=False)
        draft.unlink()
    except OSError as error:
        raise _failure(path, error) from None


def write_whole(path: Path, write: Callable[[BinaryIO], object]) -> None:
    target = path.resolve()
    draft = _draft(target)
    try:
        with draft.open("xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise _failure(path, error) from None
    finally:
        draft.unlink(missing_ok=True)


def _draft(path: Path) -> Path:
    return path.with_name(f".tomo-{secrets.token_hex(6)}.part")


def _failure(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot write {path}: {error.strerror or error}")
