"""What the plant says of itself beside its rows: events as they happen, and its shape and counters now and then."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

from hil.numerics.arrays import Floats
from hil.telemetry.notes import Note, Notify, event

PULSE_NS = 40_000_000

_PULSES_A_STATUS = 5
_PULSES_A_TALLY = 25
_HURRIED_NS = 500_000  # a pulse, with cold caches, does not fit in the slack of a shorter period
_TALLIED = {"late": "answers that missed their deadline", "overrun": "ticks that began a period late or more"}


class StatusPublisher:
    """Only `warn` may be called from another thread than the tick's."""

    def __init__(
        self, notify: Notify, time_step: float, status: Callable[[], Note], shape: Callable[[], Floats]
    ) -> None:
        self.due = 0
        """When to call `publish` next."""
        self.notify, self._time_step, self._status, self._shape = notify, time_step, status, shape
        self._pulses = 0
        self._tallies: dict[str, list[int]] = {}
        self._warnings: deque[str] = deque()
        self.warn = self._warnings.append

    def event(self, kind: str, tick: int, message: str, **details: Any) -> None:
        self.notify("events", event(kind, tick, self._time_step, message, **details))

    def count_event(self, kind: str, tick: int, count: int = 1) -> None:
        """Count what may happen at every tick, for one event a second."""
        self._tallies.setdefault(kind, [tick, 0])[1] += count

    def publish(self, tick: int, now: int, everything: bool = False, period: float = math.inf) -> None:
        """`period` is the time that a tick has."""
        beats = _PULSES_A_STATUS - self._pulses % _PULSES_A_STATUS if period < _HURRIED_NS else 1
        self.due = now + beats * PULSE_NS
        self.notify("shape", {"tick": tick, "time": tick * self._time_step, "deflection": self._shape().tolist()})
        while self._warnings:
            self.event("warning", tick, self._warnings.popleft())
        if everything or not self._pulses % _PULSES_A_TALLY:
            for kind, (first, count) in self._tallies.items():
                self.event(kind, first, f"{_TALLIED[kind]}: {count}", count=count, until_tick=tick)
            self._tallies.clear()
        if everything or not self._pulses % _PULSES_A_STATUS:
            self.notify("stats", self._status())
        self._pulses += beats
