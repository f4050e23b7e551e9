"""Simulated link faults, which the plant applies to its own messages and to the controller's answers.

Faults are timed in ticks, so a run in lockstep repeats them exactly.
"""

import hashlib
import struct
from dataclasses import dataclass

from hil.link.exchanges import LOST
from hil.link.plant_end import PlantEnd
from hil.numerics.arrays import Floats
from hil.plant.faults import LinkFault


@dataclass
class _Fate:
    """What the faults do to one tick's messages."""

    sense: str = "sent"
    answer_lost: bool = False
    delay: int = 0


def _uniform(key: int, clock: int) -> float:
    """Return a random number in [0, 1) that depends only on the two arguments."""
    digest = hashlib.blake2b(struct.pack("<Qq", key, clock), digest_size=6).digest()
    return int.from_bytes(digest) / 2**48


class FaultyLink:
    """Applies the link faults to each tick: it decides which messages are lost, delayed, reordered or duplicated.

    A lost or delayed answer is only marked here. The loop's `apply_policy` then drops or delays that answer.
    """

    def __init__(self, end: PlantEnd) -> None:
        self._end = end
        self._tick = -1
        self._present = _Fate()
        self._bursts: dict[int, tuple[LinkFault, int, int]] = {}  # by key: the fault, its last clock, its burst's end
        self._overtaken: tuple[int, Floats] | None = None

    def is_active(self, faults: tuple[LinkFault, ...], clock: int) -> bool:
        """Say whether a link fault acts at the tick `clock` or later, or a reordered `sense` still waits to be sent."""
        return self._overtaken is not None or any(fault.stop > clock for fault in faults)

    def sense(self, faults: tuple[LinkFault, ...], clock: int, tick: int, readings: Floats) -> None:
        """Send a tick's readings, with the link faults applied. A repeated tick gets the same faults."""
        end, first_time = self._end, tick != self._tick
        if first_time:
            self._tick = tick
            self._present = self._fate(faults, clock)
        fate = self._present
        end.sense(tick, readings, withhold=fate.sense in ("lost", "overtaken"))
        if end.in_session(tick):
            exchanges = end.exchanges.ticks
            exchanges[tick % len(exchanges)]["extra_delay"] = LOST if fate.answer_lost else fate.delay
        if fate.sense == "doubled" and first_time:
            end.sense(tick, readings)
        if fate.sense == "overtaken":
            self._overtaken = tick, readings.copy()
        elif fate.sense != "lost" and self._overtaken:
            if end.in_session(self._overtaken[0]):
                end.sense(*self._overtaken)  # an answer to it counts as a duplicate
            self._overtaken = None

    def _fate(self, faults: tuple[LinkFault, ...], clock: int) -> _Fate:
        fate, lost = _Fate(), set()
        for fault in faults:
            key, kind, start, stop, probability, ticks, direction = fault
            if not start <= clock < stop:
                continue
            draw = _uniform(key, clock)
            strikes = draw < probability
            if kind in ("delay", "jitter"):
                fate.delay += ticks if kind == "delay" else int(draw * (ticks + 1))
            elif kind == "blackout":
                lost.add("sense")
            elif (kind == "loss" and strikes) or (kind == "burst" and self._in_burst(fault, clock)):
                lost.add(direction)
            elif kind == "reorder" and strikes and not self._overtaken:
                fate.sense = "overtaken"
            elif kind == "duplicate" and strikes and fate.sense == "sent":
                fate.sense = "doubled"
        fate.answer_lost = "drive" in lost
        if "sense" in lost:
            fate.sense = "lost"
        return fate

    def _in_burst(self, fault: LinkFault, clock: int) -> bool:
        """Say whether a burst of lost messages began within the last `fault.ticks` ticks, up to the tick `clock`.

        The result depends only on the arguments, and `_bursts` is only a cache. A run therefore has the same bursts
        after a snapshot is restored.
        """
        known, seen, end = self._bursts.get(fault.key, (None, 0, 0))
        if known != fault or seen != clock - 1:
            seen, end = max(clock - fault.ticks, fault.start - 1), 0
        for moment in range(seen + 1, clock + 1):
            if _uniform(fault.key, moment) < fault.probability:
                end = moment + fault.ticks
        self._bursts[fault.key] = fault, clock, end
        return clock < end
