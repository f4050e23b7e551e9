"""The paced loop in compiled code, for as long as every answer comes in order and in time.

It stops at the first thing that is out of the ordinary, and says how far the tick had come. runtime.pacing, which
holds the policies, goes on from there.
"""

from typing import NamedTuple

import numpy as np

from hil.link.transport.compiled_io import EXPECTED, NOTHING, OTHER, clock, hear, idle, jammed, say
from hil.numerics.arrays import Floats, Integers, Records
from hil.numerics.intrinsics import call_compiled
from hil.numerics.jit import compiled, inner
from hil.server.loop.monitor import compare_tick
from hil.simulation.kernel import RUNNING, KernelState
from hil.telemetry.histogram import BITS
from hil.telemetry.ring import CLAIMED, WRITTEN

RESTING, UNSENSED, SENSED, MISSED = range(4)
"""How a sprint ends: as asked, between two ticks; with a tick to begin; with its charges sent; past its deadline."""

_GRACE_NS = 10_000_000  # how long past `until` it waits for a tick to end, so that the pause falls in the slack
_TERMS = ("step", "in_process", "lockstep", "delay", "origin", "tolerated", "until", "last_tick")
_RESULTS = ("answered", "round_trip", "overruns", "first_overrun")
COURSE = np.dtype(
    [(name, "i8") for name in (*_TERMS, *_RESULTS)]
    + [("period", "f8"), ("feedthrough", "f8", 2), ("charges", "f8", 2), ("held", "f8", 2)]
)
"""`step` is the address of tick.run, and `tolerated` the lateness up to which an overrun is only counted."""
EXCHANGE = np.dtype([("sent", "i8"), ("volts", "f8", 2)])


class Track(NamedTuple):
    """What a sprint reads and writes, besides the rig."""

    courses: Records
    """One record of COURSE."""
    exchanges: Records
    """Tick n's is at n modulo their number, which is a power of two above the delay."""
    wires: Records
    pending: Integers
    """Not zero when a command waits."""
    lateness: Integers
    round_trips: Integers
    ring_counters: Integers
    ring_rows: Floats
    watches: Records
    watched: Floats


@compiled
def sprint(track: Track, parts: KernelState, line: Floats) -> int:
    course, state, wires = track.courses[0], parts.states[0], track.wires
    tick, period, mask = state["tick"], course["period"], len(track.exchanges) - 1
    slot, now = track.ring_counters[WRITTEN] % len(track.ring_rows), clock(wires)
    end = course["until"] + _GRACE_NS
    while tick < course["last_tick"] and state["status"] == RUNNING and now < course["until"] and not track.pending[0]:
        due = now if course["lockstep"] else course["origin"] + round(tick * period)
        while now < due:
            listening = course["answered"] < tick - 1
            found = _listen(track) if listening else NOTHING
            if found == OTHER:
                return UNSENSED
            if now >= end:
                return RESTING
            if found == NOTHING:
                idle(wires, now, min(due, end), listening)
            now = clock(wires)

        late, charges = now - due, (state["charge"][0], state["charge"][1])
        expected = state["answer"][0], state["answer"][1]
        if late >= period and late > course["tolerated"]:
            return UNSENSED
        exchange = track.exchanges[tick & mask]
        if course["in_process"]:
            exchange["volts"][0], exchange["volts"][1] = expected
            course["answered"], wires[0]["busy_at"] = tick, now
        elif not say(wires, now, tick, charges):
            return UNSENSED
        exchange["sent"] = now
        course["charges"][0], course["charges"][1] = charges
        if not course["lockstep"]:
            _count(track.lateness, late)
            if late >= period:
                course["first_overrun"] = course["first_overrun"] if course["overruns"] else tick
                course["overruns"] += 1
        if jammed(wires):
            return SENSED

        needed = track.exchanges[tick - course["delay"] & mask]
        awaited, deadline = tick, end
        if not course["lockstep"]:
            awaited, allowance = tick - course["delay"], round((course["delay"] + 1) * period)
            deadline = max(course["origin"] + round((tick + 1) * period), needed["sent"] + allowance)
        while course["answered"] < awaited:
            now = clock(wires)
            found = _listen(track)
            if found == OTHER or (found == NOTHING and now >= end):
                return SENSED
            if found == NOTHING:
                if now >= deadline:
                    return MISSED if now - deadline <= period / 2 else SENSED
                idle(wires, now, min(deadline, end), True)

        course["held"][0], course["held"][1] = needed["volts"][0], needed["volts"][1]
        drive = needed["volts"][0], needed["volts"][1], course["feedthrough"][0], course["feedthrough"][1]
        compare_tick(track.watches, track.watched, charges, expected, drive, False)
        state["missed"] = False
        call_compiled(course["step"], (tick, charges, charges), (parts, line, 1, drive, False, False))
        track.ring_counters[CLAIMED] += 1
        for column in range(parts.rows.shape[1]):
            track.ring_rows[slot, column] = parts.rows[0, column]
        track.ring_counters[WRITTEN] += 1
        state["row"], slot = 0, slot + 1 if slot + 1 < len(track.ring_rows) else 0
        tick, now = tick + 1, clock(wires)
    return RESTING


@inner
def _listen(track: Track) -> int:
    """File the next answer, if it has come."""
    course, wire = track.courses[0], track.wires[0]
    found = hear(track.wires, course["answered"] + 1)
    if found == EXPECTED:
        course["answered"] += 1
        exchange = track.exchanges[course["answered"] & len(track.exchanges) - 1]
        exchange["volts"][0], exchange["volts"][1] = wire["values"][0], wire["values"][1]
        course["round_trip"] = clock(track.wires) - exchange["sent"]
        _count(track.round_trips, course["round_trip"])
    return found


@inner
def _count(cells: Integers, nanoseconds: int) -> None:
    """As Histogram.add."""
    shift = 0
    while nanoseconds >> shift + BITS:
        shift += 1
    cells[(shift << BITS) + (nanoseconds >> shift)] += 1
    cells[-1] = max(cells[-1], nanoseconds)
