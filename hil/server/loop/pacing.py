"""When each tick happens, how long its answer may take, and what acts if none comes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from hil.config.run import Loop, Service, timeout_ticks
from hil.link.plant_end import PlantEnd
from hil.numerics.arrays import ZERO_VOLTS, Drive
from hil.telemetry.histogram import Histogram

_RESEND_NS = 100_000_000
# A controller that cannot keep up gets this share of a period, so that the plant can regain its schedule.
_SHORT_WINDOW = 0.9


class Pacer(ABC):
    """What real time and lockstep share. `sense` sends the present tick's charges."""

    lockstep: bool

    def __init__(self, end: PlantEnd, loop: Loop, service: Service, sense: Callable[[int], None]) -> None:
        self.lateness = Histogram()
        self.overruns = 0
        self.slipped = 0
        """How far the schedule has been moved, in nanoseconds."""
        self.trip_cause: str | None = None
        self.longest_wait = math.inf
        """A bound in seconds on the wait for one answer, whatever the config says. A test sets it."""
        self._end, self._service, self.delay, self._sense = end, service, loop.delay_ticks, sense
        self._period = loop.time_step / service.speed * 1e9
        self._origin = 0
        self._begun = self._overdue = False

    def start(self) -> int:
        """Make this the time of tick 0, and return it."""
        self._origin = self._end.now()
        return self._origin

    def postpone(self, nanoseconds: int) -> None:
        """Move the schedule past a pause."""
        self._origin += nanoseconds

    def retime(self, tick: int, rate: float) -> None:
        """Make this the time of `tick`, and go on at another `rate`."""
        self._period = 1e9 / rate
        self._origin = self._end.now() - round(tick * self._period)

    def schedule(self) -> tuple[int, float, int]:
        """The time of tick 0, the period, and the lateness up to which an overrun is only counted."""
        patient = self._service.overrun_policy == "catch-up"
        return self._origin, self._period, int(min(self._service.max_lag * 1e9, 2**62)) if patient else 0

    @property
    @abstractmethod
    def steady(self) -> bool:
        """Whether the last tick went as it should, so that compiled code may take the next ones."""

    def note_taken(self, tick: int, drive: Drive) -> None:  # noqa: B027 - lockstep holds no answer
        """Compiled code has applied each answer up to that of `tick`, which was `drive`."""

    def note_begun(self, missed: bool) -> None:
        """Compiled code has sensed the present tick, and if `missed` has seen its deadline pass."""
        self._begun, self._overdue = True, missed

    @abstractmethod
    def exchange(self, tick: int) -> tuple[Drive, bool] | None:
        """Carry out `tick`. Returns what acts until the next and whether its answer was missed, or None to stop."""

    @abstractmethod
    def finish(self, tick: int) -> None:
        """Let the run's last tick take its time."""

    def _due(self, tick: int) -> int:
        return self._origin + round(tick * self._period)

    def _await_answer(self, tick: int, answered_tick: int, timeout: float, or_successor: bool) -> None:
        """Wait for the answer to `answered_tick`, resending `tick`, and dismiss a controller that stays silent.

        With `or_successor`, go on waiting if the controller leaves, since another may take its place.
        """
        end, waited, session = self._end, 0, self._end.session
        timeout = min(timeout, self.longest_wait)
        while not (end.has_answer(answered_tick) or end.stop.is_set()):
            if not or_successor and end.sent_at(answered_tick) is None:
                return
            if waited >= timeout * 1e9:
                self._dismiss_silent(timeout)
                return
            # Time is counted in slices, so that a pause of the plant itself is not held against the controller.
            pause = math.ceil(min(_RESEND_NS, timeout * 1e9 - waited))
            end.listen(end.now() + pause, lambda: end.has_answer(answered_tick) or end.session is not session)  # noqa: B023
            waited = 0 if end.session and end.session is not session else waited + pause
            session = end.session
            if not end.has_answer(answered_tick):
                self._sense(tick)

    def _dismiss_silent(self, timeout: float) -> None:
        self._end.dismiss("timeout", f"it was silent for {timeout:g} s; the voltages are zero")


class Lockstep(Pacer):
    """Each tick waits for its answer. With no controller past the timeout, ticks follow the clock at zero volts."""

    lockstep = True
    _unattended_since: int | None = None

    @property
    def steady(self) -> bool:
        return self._unattended_since is None

    def exchange(self, tick: int) -> tuple[Drive, bool] | None:
        end, begun, self._begun = self._end, self._begun, False
        if self._unattended_since is not None:
            end.listen(self._due(tick - self._unattended_since))
        if end.session or self._unattended_since is None:
            if not begun:
                self._sense(tick)
            self._await_answer(tick, tick, self._service.lockstep_timeout, or_successor=True)
            self._origin, self._unattended_since = end.now(), None if end.has_answer(tick) else tick
        if end.stop.is_set():
            return None
        if tick < self.delay:
            return ZERO_VOLTS, False
        drive = end.take(tick - self.delay)
        return drive or ZERO_VOLTS, drive is None

    def finish(self, tick: int) -> None:
        """Lockstep owes nothing to the clock."""


class RealTime(Pacer):
    """Tick n is due n periods after tick 0. An answer is due when the tick that it acts in ends."""

    lockstep = False
    _held = ZERO_VOLTS
    _held_tick = _missed_in_a_row = _silent_ticks = _heard = 0

    @property
    def steady(self) -> bool:
        return not self._missed_in_a_row

    def note_taken(self, tick: int, drive: Drive) -> None:
        self._held_tick, self._held, self._heard = tick, drive, self._end.heard

    def exchange(self, tick: int) -> tuple[Drive, bool] | None:
        end, needed, begun, self._begun = self._end, tick - self.delay, self._begun, False
        if not begun:
            end.listen(self._due(tick))
            if end.stop.is_set() or not self._keep_schedule(tick):
                return None
            self._sense(tick)
        if needed < 0:
            return ZERO_VOLTS, False

        if not (begun and self._overdue):
            self._give_time(tick, needed)
        missed = not end.has_answer(needed)
        if missed and self._service.late_policy == "wait":
            self._await_answer(tick, needed, self._service.timeout, or_successor=False)
        if end.stop.is_set():
            return None
        self._missed_in_a_row = self._missed_in_a_row + 1 if missed else 0
        self._watch_silence()
        if answer := end.take(needed):
            self._held_tick = needed
        self._held = answer or self._substitute()
        return self._held, missed

    def finish(self, tick: int) -> None:
        self._end.listen(self._due(tick))

    def _keep_schedule(self, tick: int) -> bool:
        """Account for the tick's lateness. Returns False if that trips the run."""
        late = self._end.now() - self._due(tick)
        self.lateness.add(late)
        if late < self._period:
            return True
        self.overruns += 1
        policy = self._service.overrun_policy
        if policy == "trip":
            self.trip_cause = f'tick {tick} began {late / 1e6:.3g} ms late, and service.overrun_policy is "trip"'
        elif policy == "slip" or late > self._service.max_lag * 1e9:
            self._origin += late
            self.slipped += late
        return self.trip_cause is None

    def _give_time(self, tick: int, needed: int) -> None:
        """Wait for the answer to `needed`. Its time runs from when it was sensed, however late that was."""
        end, sent = self._end, self._end.sent_at(needed)
        if sent is None:
            return
        allowance = round((self.delay + 1) * self._period)
        deadline = max(self._due(tick + 1), sent + allowance)

        def settled() -> bool:
            return end.sent_at(needed) is None

        if self._missed_in_a_row > 1:
            end.listen(max(self._due(tick + 1), deadline - round((1 - _SHORT_WINDOW) * self._period)), settled)
            if end.last_answered < needed - 1 or end.last_round_trip > allowance:
                return
        end.listen(deadline, settled)
        if not (settled() or self._missed_in_a_row) and end.now() - deadline > self._period / 2:
            # The plant slept through the deadline, and the answer may be waiting behind it in the socket.
            end.listen(end.now() + round(self._period), settled)

    def _watch_silence(self) -> None:
        """Silence is counted in missed ticks, so that a pause of the plant is not held against the controller."""
        end = self._end
        silent = self._missed_in_a_row and end.heard == self._heard
        self._heard, self._silent_ticks = end.heard, self._silent_ticks + 1 if silent else 0
        if self._timed_out(self._silent_ticks - self.delay):
            self._dismiss_silent(self._service.timeout)

    def _substitute(self) -> Drive:
        holding = self._service.late_policy == "hold" and not self._timed_out(self._missed_in_a_row)
        return self._held if holding and self._end.in_session(self._held_tick) else ZERO_VOLTS

    def _timed_out(self, ticks: int) -> bool:
        return ticks > timeout_ticks(self._service, self._period / 1e9)
