"""Keep a run going when a standard stream is closed, full or broken. Text written to that stream is lost."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from typing import Any, TextIO, cast


def discard(descriptor: int) -> None:
    """Redirect `descriptor` to the null device, so that later writes to it are thrown away."""
    null = os.open(os.devnull, os.O_RDWR)
    if null != descriptor:
        os.dup2(null, descriptor)
        os.close(null)
    os.set_inheritable(descriptor, True)


class _Forgiving:
    """A text stream that discards its output after a write fails, instead of raising an error."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError:
            discard(self._stream.fileno())
        return len(text)


@contextmanager
def forgiving_streams() -> Iterator[None]:
    """Reopen closed standard streams on the null device, and ignore failures to write to standard error."""
    # The next file to be opened would get a closed stream's descriptor, and then the text meant for that stream.
    for descriptor, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            discard(descriptor)
            setattr(sys, name, os.fdopen(descriptor, "w" if descriptor else "r", errors="replace", closefd=False))
    with redirect_stderr(cast(TextIO, _Forgiving(sys.stderr))):
        yield
