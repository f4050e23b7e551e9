"""Messages from the tick, delivered by another thread so that a slow terminal cannot stall it."""

import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Self

_MOST_WAITING = 1000
_REFRESH_S = 0.25


class QueueLogger:
    def __init__(self, write: Callable[[str], None]) -> None:
        self.refresh: Callable[[], None] | None = None
        """Called from the thread a few times a second."""
        self._write = write
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._deliver, name="reporter", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._lines.put(None)
        self._thread.join()

    def log(self, line: str) -> None:
        """Never blocks. Behind a stuck terminal, lines are dropped; the summary still counts their events."""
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
    """Each is logged once, and kept for the summary."""

    def __init__(self, log: Callable[[str], None]) -> None:
        self.given: list[str] = []
        self._log = log
        self._also: Callable[[str], None] | None = None

    def forward(self, listener: Callable[[str], None]) -> None:
        """Tell `listener` too, of those so far and of those to come."""
        self._also = listener
        for warning in self.given:
            listener(warning)

    def add(self, warning: str) -> None:
        if warning not in self.given:
            self.given.append(warning)
            self._log(f"warning: {warning}")
            if self._also:
                self._also(warning)
