"""Publish the plant's telemetry other than rows: events as they happen, and the shape and counters at intervals."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

from hil.numerics.arrays import Floats
from hil.telemetry.payloads import Notify, Stats, event

_INTERVAL_NS = 40_000_000
_INTERVALS_PER_STATUS = 5
_INTERVALS_PER_COUNT = 25
_SHORT_PERIOD_NS = 500_000  # publishing, with cold caches, does not fit in the slack of a shorter tick
_COUNTED = {"late": "answers that missed their deadline", "overrun": "ticks that began a period late or more"}


class StatusPublisher:
    """Sends events, the beam's shape and the counters to telemetry. Another thread may call only `warn`."""

    def __init__(
        self, notify: Notify, time_step: float, status: Callable[[], Stats], shape: Callable[[], Floats]
    ) -> None:
        self.due = 0
        """When to call `publish` next."""
        self.notify = notify
        self._time_step = time_step
        self._status = status
        self._shape = shape
        self._intervals = 0
        self._counts: dict[str, list[int]] = {}
        self._warnings: deque[str] = deque()
        self.warn = self._warnings.append

    def event(self, kind: str, tick: int, message: str, **details: Any) -> None:
        self.notify("events", event(kind, tick, self._time_step, message, **details))

    def count_event(self, kind: str, first_tick: int, count: int) -> None:
        """Count something that may happen at every tick. The total is published as one event each second."""
        self._counts.setdefault(kind, [first_tick, 0])[1] += count

    def publish(self, tick: int, now: int, everything: bool = False, period: float = math.inf) -> None:
        """Publish the beam's shape and any warnings, and also the counters and counted events if they are due.

        With `everything`, publish them even if they are not due. If the tick's `period`, in nanoseconds, is short, the
        next call is scheduled later.
        """
        intervals = _INTERVALS_PER_STATUS - self._intervals % _INTERVALS_PER_STATUS if period < _SHORT_PERIOD_NS else 1
        self.due = now + intervals * _INTERVAL_NS
        self.notify("shape", {"tick": tick, "time": tick * self._time_step, "deflection": self._shape().tolist()})
        while self._warnings:
            self.event("warning", tick, self._warnings.popleft())
        if everything or not self._intervals % _INTERVALS_PER_COUNT:
            for kind, (first, count) in self._counts.items():
                self.event(kind, first, f"{_COUNTED[kind]}: {count}", count=count, until_tick=tick)
            self._counts.clear()
        if everything or not self._intervals % _INTERVALS_PER_STATUS:
            self.notify("stats", self._status())
        self._intervals += intervals
