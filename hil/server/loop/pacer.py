"""Python's side of the real-time loop: its settings, and the clock and socket that the loop can call back to."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from hil.config.run import Loop, Service, timeout_ticks
from hil.link.plant_end import PlantEnd
from hil.link.transport.compiled_io import Wire
from hil.server.loop.deadlines import GRACE_NS
from hil.server.loop.io import CLOCK, DEFERRED, DISMISS, RECEIVE, SEND
from hil.server.loop.state import LOOP_STATE, NEVER, NO_TICK, OVERRUN_POLICIES, LoopBuffers
from hil.telemetry.histogram import Histogram

_POLL_NS = 50_000_000  # during a long wait, a stop request goes unseen for about this long


class Pacer:
    """Owns the real-time loop's buffers, and does the work for which the loop calls back into Python.

    The function `sense` sends a tick's readings from Python. The function `may_lend` says whether compiled code may use
    the connection directly.
    """

    def __init__(
        self,
        end: PlantEnd,
        loop: Loop,
        service: Service,
        lockstep: bool,
        sense: Callable[[int], None],
        may_lend: Callable[[], bool] = lambda: False,
        lateness: Histogram | None = None,
    ) -> None:
        self.lateness = lateness or Histogram()
        self._end = end
        self._service = service
        self._sense = sense
        self._may_lend = may_lend
        self._wire = Wire(end.transport, sends=("sense", 0), receives=("drive", 0))
        self._callback = self._serve_request  # the loop holds only the address of this object
        cells = np.frombuffer(self.lateness.cells, np.int64)
        self.buffers = LoopBuffers(np.zeros(1, LOOP_STATE), self._wire.records, end.exchanges, cells)
        self.state = state = self.buffers.states[0]
        state["python_address"] = id(self._callback)
        state["lockstep"] = lockstep
        state["delay"] = loop.delay_ticks
        state["overrun_policy"] = OVERRUN_POLICIES[service.overrun_policy]
        state["wait_if_late"] = service.late_policy == "wait"
        state["max_lag"] = service.max_lag * 1e9
        state["unattended_since"] = state["acted"] = state["first_overrun"] = state["first_missed"] = NO_TICK
        self._silence = service.lockstep_timeout if lockstep else service.timeout
        self._set_period(loop.time_step / service.speed)

    def _set_period(self, seconds: float) -> None:
        state, service = self.state, self._service
        state["period"] = seconds * 1e9
        state["hold_ticks"] = 0 if service.late_policy == "zero" else timeout_ticks(service.timeout, seconds)
        state["silence"] = self._silence * 1e9
        state["silence_ticks"] = timeout_ticks(self._silence, seconds)

    def allow_silence(self, seconds: float) -> None:
        """End a controller's session after `seconds` without a message from it, instead of after the config's timeout.

        This does not change how long the last voltages are kept when answers are missing.
        """
        self._silence = seconds
        self._set_period(self.state["period"] / 1e9)

    def before_next_answer(self, action: Callable[[], None]) -> None:
        """Have the loop call `action` just before the next new answer acts. It replaces any earlier action."""
        self._deferred = action
        self.state["deferred"] = True

    @property
    def overruns(self) -> int:
        return int(self.state["overruns"])

    @property
    def period(self) -> float:
        """The wall-clock duration of one tick, in nanoseconds. It is infinite in lockstep."""
        return math.inf if self.state["lockstep"] else float(self.state["period"])

    def start(self) -> int:
        """Make the present moment the time of tick 0, and return that time."""
        self.state["origin"] = now = self._end.now()
        return now

    def retime(self, tick: int, rate: float) -> None:
        """Restart the schedule so that `tick` is due now, and later ticks follow at `rate` ticks per second."""
        self._set_period(1 / rate)
        self.state["origin"] = self._end.now() - round(tick * self.state["period"])

    def finish(self, tick: int) -> None:
        """In real time, wait until the period of the run's last tick has ended."""
        if not self.state["lockstep"]:
            self._end.listen(int(self.state["origin"]) + round(min(tick * self.period, NEVER)))

    @contextmanager
    def running(self, last_tick: int | None = None, return_at: int = NEVER) -> Iterator[LoopBuffers]:
        """Yield the buffers for one call of compiled code. Only that code may use the link until the block ends."""
        state = self.state
        state["last_tick"] = NEVER if last_tick is None else last_tick
        state["return_at"] = return_at
        state["needs_python"] = False
        if self._may_lend():
            self._end.listen(0)  # compiled I/O does not see new connections
            self._lend()
        state["stopped"] = self._end.stop.is_set()
        try:
            yield self.buffers
        finally:
            self._wire.give_back()

    def _lend(self) -> bool:
        session = self._end.session
        if not (session and self._may_lend()):
            return False
        self._wire.resize(len(session.slots.sensors), len(session.slots.actuators))
        if not self._wire.borrow(session.peer, session.number):
            return False
        self.state["poll_python_at"] = max(int(self.state["return_at"]) + GRACE_NS, self._end.now() + _POLL_NS)
        return True

    def _serve_request(self, request: int, value: int) -> int:
        """Do one thing that the loop cannot do in compiled code. `value` is a tick or a deadline."""
        end = self._end
        if request == CLOCK:
            return end.now()
        if request == DEFERRED:
            self.state["deferred"] = False
            self._deferred()
            return 0
        self.state["used_python"] = True
        partly_sent = self._wire.give_back()
        received = False
        if request == RECEIVE:
            received = end.receive(0 if self._wire.can_borrow else value)
            if not (self._lend() or received) and self._wire.can_borrow:
                received = end.receive(value)
        elif request == DISMISS:
            end.dismiss("timeout", f"it was silent for {self._silence:g} s; the voltages are zero")
        elif request == SEND and not partly_sent:
            self._sense(value)
        self.state["stopped"] = end.stop.is_set()
        return received
