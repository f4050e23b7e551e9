"""A faulty link, played at the plant's end. It counts in ticks, so lockstep repeats it bit for bit."""

import hashlib
import struct
from dataclasses import dataclass

from hil.config.run import Loop, Service, timeout_ticks
from hil.link.plant_end import NEVER_SENT, PlantEnd
from hil.numerics.arrays import ZERO_VOLTS, Drive, Pair
from hil.plant.faults import LinkFault


@dataclass
class _Fate:
    """Of one tick's messages."""

    sense: str = "sent"
    answer_lost: bool = False
    delay: int = 0


_SOUND = _Fate()


def _uniform(key: int, clock: int) -> float:
    """In [0, 1), from these two numbers alone."""
    digest = hashlib.blake2b(struct.pack("<Qq", key, clock), digest_size=6).digest()
    return int.from_bytes(digest) / 2**48


class FaultyLink:
    def __init__(self, end: PlantEnd, loop: Loop, service: Service) -> None:
        self.lost = 0
        """Ticks that had no new answer, for which a fault is to blame."""
        self._end, self._delay = end, loop.delay_ticks
        self._hold_ticks = (
            0 if service.late_policy == "zero" else timeout_ticks(service, loop.time_step / service.speed)
        )
        self._fates: dict[int, _Fate] = {}
        self._bursts: dict[int, tuple[LinkFault, int, int]] = {}  # by key: the fault, its last clock, its burst's end
        self._overtaken: tuple[int, Pair] | None = None
        self._on_the_way: dict[int, tuple[int, Drive]] = {}  # when it arrives → the newest answer that does
        self._sensed, self._acted, self._held, self._gap = -1, -1, ZERO_VOLTS, 0

    @property
    def clear(self) -> bool:
        """Whether nothing is left of any fault."""
        return not (self._fates or self._on_the_way or self._overtaken)

    def sense(self, faults: tuple[LinkFault, ...], clock: int, tick: int, charges: Pair) -> None:
        """In place of the end's own `sense`."""
        first, self._sensed = tick != self._sensed, tick
        if first and faults and (drawn := self._fate(faults, clock)) is not _SOUND:
            self._fates[tick] = drawn
        fate = self._fates.get(tick, _SOUND).sense
        if fate in ("lost", "overtaken"):
            self._end.withhold(tick)
            self._overtaken = (tick, charges) if fate == "overtaken" else self._overtaken
            return
        self._end.sense(tick, charges)
        if first and fate == "doubled":
            self._end.sense(tick, charges)
        if self._overtaken:
            self._end.sense_out_of_turn(*self._overtaken)
            self._overtaken = None

    def deliver(self, tick: int, drive: Drive, missed: bool) -> tuple[Drive, bool]:
        """From what the pacer has for `tick`, to what acts in it and whether no new answer came."""
        answered = tick - self._delay
        fate = self._fates.pop(answered, _SOUND)
        if fate is _SOUND and not self._on_the_way and drive is not NEVER_SENT:
            self._acted, self._held, self._gap = answered, drive, 0
            return drive, missed
        if not (missed or fate.answer_lost or drive is NEVER_SENT):
            self._on_the_way[tick + fate.delay] = answered, drive
        number, arrived = self._on_the_way.pop(tick, (-1, ZERO_VOLTS))
        if number > self._acted:
            self._acted, self._held, self._gap = number, arrived, 0
            return arrived, False
        self._gap, self.lost = self._gap + 1, self.lost + (not missed)
        if self._gap > self._hold_ticks or not self._end.session:
            self._held = ZERO_VOLTS
        return self._held, True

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
        fate.sense, fate.answer_lost = "lost" if "sense" in lost else fate.sense, "drive" in lost
        return _SOUND if fate == _SOUND else fate

    def _in_burst(self, fault: LinkFault, clock: int) -> bool:
        """Whether one began in the last `ticks`. What is remembered only saves looking back, so a restore is exact."""
        known, seen, end = self._bursts.get(fault.key, (None, 0, 0))
        if known != fault or seen != clock - 1:
            seen, end = max(clock - fault.ticks, fault.start - 1), 0
        for moment in range(seen + 1, clock + 1):
            if _uniform(fault.key, moment) < fault.probability:
                end = moment + fault.ticks
        self._bursts[fault.key] = fault, clock, end
        return clock < end
