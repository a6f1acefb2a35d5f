"""Write files whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO

from tomo import _memory
from tomo._errors import InputError

Writer = Callable[[BinaryIO], object]
DRAFTS = ".tomo-*.part"


def check_writable(path: Path, inputs: Iterable[Path] = (), size: float = 0) -> None:
    """Fail before the work, not after it. `size` is the least that the file will take."""
    try:
        if path.exists():
            if not path.is_file():
                raise InputError(f"cannot write {path}: it is not a plain file")
            if any(source.exists() and path.samefile(source) for source in inputs):
                raise InputError(f"cannot write {path}: it is the input")
            if not os.access(path, os.W_OK):
                raise InputError(f"cannot write {path}: it is read-only")
        _Draft(path).discard()
        if size > (free := shutil.disk_usage(path.resolve().parent).free):
            raise InputError(
                f"cannot write {path}: the run needs {_memory.in_words(size)} of disk, "
                f"but {_memory.in_words(free)} is free"
            )
    except OSError as error:
        raise failure(path, error) from None


def write_whole(path: Path, write: Writer) -> None:
    write_all({path: write})


def write_all(writers: Mapping[Path, Writer]) -> None:
    """No file is replaced until every one has been written."""
    drafts = {}
    with ExitStack() as stack:
        try:
            for path, write in writers.items():
                drafts[path] = draft = _Draft(path)
                stack.callback(draft.discard)
                write(draft.file)
                draft.file.flush()
                os.fsync(draft.file.fileno())
            for path in drafts:
                drafts[path].publish()
        except OSError as error:
            raise failure(path, error) from None


class _Draft:
    """Where the system allows, it has no name until it is whole, so a killed run leaves none."""

    def __init__(self, path: Path) -> None:
        self._target = path.resolve()
        self._path = self._target.with_name(DRAFTS.replace("*", secrets.token_hex(6)))
        self._is_named = not (hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"))
        if not self._is_named:
            try:
                number = os.open(self._target.parent, os.O_TMPFILE | os.O_RDWR, 0o666)
                self.file: BinaryIO = open(number, "r+b")  # noqa: SIM115
            except OSError:
                self._is_named = True
        if self._is_named:
            self.file = self._path.open("x+b")

    def publish(self) -> None:
        if not self._is_named:
            descriptors = os.open("/proc/self/fd", os.O_RDONLY)
            try:
                os.link(str(self.file.fileno()), self._path, src_dir_fd=descriptors)
            except OSError:  # some sandboxes allow no such link
                self.file.seek(0)
                with self._path.open("xb") as copy:
                    shutil.copyfileobj(self.file, copy)
                    copy.flush()
                    os.fsync(copy.fileno())
            finally:
                os.close(descriptors)
        self.file.close()
        with suppress(OSError):
            shutil.copymode(self._target, self._path)
        self._path.replace(self._target)

    def discard(self) -> None:
        with suppress(OSError):  # what is still buffered cannot be written either
            self.file.close()
        self._path.unlink(missing_ok=True)


def failure(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot write {path}: {error.strerror or error}")
