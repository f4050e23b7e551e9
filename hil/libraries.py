"""Loading Matplotlib and python-control, whose import can fail for reasons in the user's environment."""

import os
import sys
from contextlib import suppress
from importlib import import_module
from typing import Any

from hil.errors import HilError


def load_matplotlib() -> None:
    """Import Matplotlib, even if MPLBACKEND names a backend that is not installed here.

    A notebook sets that variable for every command that it starts. This package draws only to files, so it needs no
    backend. If Matplotlib accepts the named backend, that backend is still selected for the user's own plots.
    """
    if "matplotlib" in sys.modules:
        return
    backend = os.environ.pop("MPLBACKEND", None)
    try:
        matplotlib = _load("matplotlib", "Matplotlib")
    finally:
        if backend is not None:
            os.environ["MPLBACKEND"] = backend
    if backend:
        with suppress(ValueError):
            matplotlib.rcParams["backend"] = backend


def load_control() -> Any:
    """Import python-control and return it."""
    load_matplotlib()
    return _load("control", "python-control")


def _load(module: str, name: str) -> Any:
    try:
        return import_module(module)
    except Exception as error:  # a broken installation can raise any error
        raise HilError(f"{name} could not be loaded: {type(error).__name__}: {error}") from error
