"""Check that a file can be written, and write it completely or not at all."""

import os
import secrets
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from hil.errors import HilError, InputError


def check_writable(
    path: Path, endings: Collection[str], overwrite: bool, or_pipe: bool = False, option: str = "--overwrite"
) -> None:
    """Raise an InputError now if `path` has none of the `endings`, or could not be written later.

    With `or_pipe`, a named pipe is accepted as well as a file. `option` is how the user asks to overwrite a file.
    """
    if path.suffix.lower() not in endings:
        choices = " or ".join(", ".join(endings).rsplit(", ", 1))
        raise InputError(f"{path}: the file name's ending selects the format, and must be {choices}")
    try:
        if or_pipe and path.is_fifo():
            return
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: it is a folder or a device; name a file")
        if is_taken(path) and not overwrite:
            raise InputError(f"{path}: it exists already; choose another name, or overwrite it with {option}")
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"{path}: its folder cannot be written to: {error.strerror}") from None


def is_taken(path: Path) -> bool:
    """Say whether a file exists and has contents."""
    return path.exists() and path.stat().st_size > 0


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file, and rename it to `path` if the `with` block ends without an error."""
    target = path.resolve()
    partial = target.with_name(f".hil-{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise HilError(f"{path}: it could not be written: {error.strerror}") from None
    finally:
        partial.unlink(missing_ok=True)
