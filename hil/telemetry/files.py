"""Check the paths of output files before a run, and write each file completely or not at all."""

import itertools
import os
import secrets
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from hil.errors import HilError, InputError

_PLOT_ENDINGS = (".png", ".svg", ".pdf")


def check_writable(path: Path, endings: Collection[str], overwrite: bool, or_pipe: bool = False) -> None:
    """Raise an InputError now if `path` has none of the `endings`, or could not be written later.

    With `or_pipe`, a named pipe is accepted as well as a file.
    """
    if path.suffix.lower() not in endings:
        choices = " or ".join(", ".join(endings).rsplit(", ", 1))
        raise InputError(f"{path}: the file name's ending selects the format, and must be {choices}")
    try:
        if or_pipe and path.is_fifo():
            return
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: it is a folder or a device; name a file")
        if _taken(path) and not overwrite:
            raise InputError(f"{path}: it exists already; choose another name, or overwrite it with --overwrite")
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"{path}: its folder cannot be written to: {error.strerror}") from None


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: the folder cannot be made: {error.strerror}") from None


def _taken(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def unused_name(path: Path) -> Path:
    """Return `path` if that file is missing or empty. Otherwise return the first free numbered name, as in a-2.csv."""
    others = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(name for name in itertools.chain([path], others) if not _taken(name))


def check_plot(path: Path | None) -> None:
    """Raise an InputError if no plot can be saved at `path`.

    An existing file is not an error: it may be overwritten, because a plot is easy to draw again.
    """
    if path:
        check_writable(path, _PLOT_ENDINGS, overwrite=True)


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
