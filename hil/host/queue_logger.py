"""Logging for the real-time loop. Another thread writes the lines, so that a slow terminal cannot stall a tick."""

import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Self

_MOST_WAITING = 1000
_REFRESH_S = 0.25


class QueueLogger:
    """A log whose lines are queued, and passed to `write` by a background thread while the context is open."""

    def __init__(self, write: Callable[[str], None]) -> None:
        self.refresh: Callable[[], None] | None = None
        """If set, the background thread calls this function a few times a second."""
        self._write = write
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._deliver, name="logger", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._lines.put(None)
        self._thread.join()

    def log(self, line: str) -> None:
        """Queue a line without blocking.

        If the terminal is stuck and the queue is full, the line is dropped. The event that the line reported is still
        counted in the run's summary.
        """
        if self._lines.qsize() < _MOST_WAITING:
            self._lines.put(line)

    def _deliver(self) -> None:
        while True:
            with suppress(queue.Empty, OSError):
                line = self._lines.get(timeout=_REFRESH_S)
                if line is None:
                    return
                self._write(line)
            if self.refresh:
                with suppress(OSError):
                    self.refresh()


class Warnings:
    """The warnings of a run. Each distinct warning is logged once, and kept in `given` for the summary."""

    def __init__(self, log: Callable[[str], None]) -> None:
        self.given: list[str] = []
        self._log = log
        self._listener: Callable[[str], None] | None = None

    def forward(self, listener: Callable[[str], None]) -> None:
        """Pass every warning to `listener` too: first the past warnings, and then each new one."""
        self._listener = listener
        for warning in self.given:
            listener(warning)

    def add(self, warning: str) -> None:
        """Log and keep a warning, unless it was given before."""
        if warning not in self.given:
            self.given.append(warning)
            self._log(f"warning: {warning}")
            if self._listener:
                self._listener(warning)
