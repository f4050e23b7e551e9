"""The paths of a command's output files: their checks, their folders and their names."""

import itertools
from pathlib import Path

from hil.errors import InputError
from hil.host.files import check_writable, is_taken

_PLOT_ENDINGS = (".png", ".svg", ".pdf")


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: the folder cannot be made: {error.strerror}") from None


def unused_name(path: Path) -> Path:
    """Return `path` if that file is missing or empty. Otherwise return the first free numbered name, as in a-2.csv."""
    others = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(name for name in itertools.chain([path], others) if not is_taken(name))


def check_plot(path: Path | None) -> None:
    """Raise an InputError if no plot can be saved at `path`.

    An existing file is not an error: it may be overwritten, because a plot is easy to draw again.
    """
    if path:
        check_writable(path, _PLOT_ENDINGS, overwrite=True)
