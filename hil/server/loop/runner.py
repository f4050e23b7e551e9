"""Handing the run to the compiled loop, and taking it back."""

import numpy as np

from hil.link.plant_end import Exchange, PlantEnd
from hil.link.transport.base import Link
from hil.link.transport.compiled_io import Wire
from hil.numerics.jit import entry
from hil.server.commands.dispatcher import CommandQueue
from hil.server.loop import realtime_loop as sprint
from hil.server.loop.monitor import ModelMonitor
from hil.server.loop.pacing import Pacer
from hil.simulation import kernel as tick
from hil.simulation.rig import Rig
from hil.telemetry.ring import Ring

MOST_DELAY_TICKS = 255
"""Each hand-over copies the exchanges that are under way."""
LONGEST_PERIOD_NS = 10**12
"""Far beyond it, a time would overflow."""

_LONGEST_REST_TICKS = 255
_FOREVER = 2**62


class Sprinter:
    def __init__(
        self, link: Link, ring: Ring, rig: Rig, end: PlantEnd, pacer: Pacer, monitor: ModelMonitor, queue: CommandQueue
    ) -> None:
        self.first_overrun = 0
        """In the last sprint that had any."""
        self._rig, self._end, self._pacer, self._monitor, self._queue = rig, end, pacer, monitor, queue
        self._wire = Wire(link, "sense", "drive")
        lateness, round_trips = (np.frombuffer(timing.cells, np.int64) for timing in (pacer.lateness, end.round_trips))
        records = np.zeros(1, sprint.COURSE), np.zeros(MOST_DELAY_TICKS + 1, sprint.EXCHANGE), self._wire.records
        self._track = sprint.Track(*records, queue.pending, lateness, round_trips, *ring.arrays, *monitor.arrays)
        self._course = course = records[0][0]
        course["step"], course["in_process"] = entry(tick.run), link.in_process
        course["lockstep"], course["delay"] = pacer.lockstep, pacer.delay
        self._rest_until = self._rest = 0
        sprint.sprint(self._track, rig.parts, rig.line)  # compiles, and takes no tick

    def run(self, last_tick: int | None, until: int) -> bool:
        """Take what ticks it can before `last_tick` and the time `until`. Returns False if the next needs the pacer."""
        rig, end, pacer, course = self._rig, self._end, self._pacer, self._course
        first, session = rig.tick, end.session
        last = _FOREVER if last_tick is None else last_tick
        if not (session and self._rest_until <= first < last and pacer.steady):
            return False
        self._queue.pending[0] = 0
        under_way = end.under_way(first - pacer.delay, first)
        if under_way is None or self._queue.waiting:
            return False
        exchanges, answered = self._track.exchanges, first - pacer.delay - 1
        for number, (sent, volts) in under_way.items():
            exchanges[number % len(exchanges)] = sent, volts or (0.0, 0.0)
            answered += volts is not None
        course["origin"], course["period"], course["tolerated"] = pacer.schedule()
        course["answered"], course["overruns"], course["feedthrough"] = answered, 0, session.feedthrough
        course["last_tick"], course["until"] = last, until
        with self._wire.borrowed(session.peer, session.number) as lent:
            if not lent:
                return False
            outcome = sprint.sprint(self._track, rig.parts, rig.line)
        self._take_back(first, answered, outcome)
        return outcome == sprint.RESTING

    def _take_back(self, first: int, answered_before: int, outcome: int) -> None:
        rig, end, pacer, course, exchanges = self._rig, self._end, self._pacer, self._course, self._track.exchanges
        reached, answered, begun = rig.tick, int(course["answered"]), outcome >= sprint.SENSED
        under_way: dict[int, Exchange] = {}
        for number in range(reached - pacer.delay, reached + begun):
            sent, volts = exchanges[number % len(exchanges)].item()
            under_way[number] = sent, tuple(volts.tolist()) if number <= answered else None
        end.catch_up(range(first - pacer.delay, first), reached - pacer.delay, under_way)
        if reached + begun > first:
            end.note_sensed(reached + begun - 1, tuple(course["charges"].tolist()))
        if answered > answered_before:
            end.note_answered(answered, int(course["round_trip"]))
        if reached > first:
            rig.catch_up()
            self._monitor.review()
            pacer.note_taken(reached - pacer.delay - 1, (*course["held"].tolist(), *course["feedthrough"].tolist()))
        if begun:
            pacer.note_begun(missed=outcome == sprint.MISSED)
        if overruns := int(course["overruns"]):
            pacer.overruns, self.first_overrun = pacer.overruns + overruns, int(course["first_overrun"])
        # A controller whose every answer is out of the ordinary must not pay for a hand-over at each tick.
        fruitless = reached == first and outcome != sprint.RESTING
        self._rest = min(2 * self._rest + 1, _LONGEST_REST_TICKS) if fruitless else 0
        self._rest_until = reached + self._rest
