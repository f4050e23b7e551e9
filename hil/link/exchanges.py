"""The session record: which ticks were sensed, and the queue of answers that have yet to act.

The real-time loop and the plant's Python code share this one record, and change it through the same functions.
"""

from typing import Any, NamedTuple

import numpy as np

from hil.config.run import MAX_DELAY_TICKS
from hil.numerics.arrays import Floats, Integers, Records
from hil.numerics.jit import compiled, inner
from hil.simulation.delay_line import capacity_for, entry_for
from hil.telemetry.histogram import BITS

AWAITED, ANSWERED, WITHHELD = range(3)
"""The status of a tick's exchange. A link fault withholds a sense, and then nothing waits for its answer."""
LOST = -1
"""The `extra_delay` of an answer that a link fault drops."""
MOST_PAST_DEADLINE = 16
"""How many messages are still read after a deadline. Without a bound, a flood could hold up the tick."""

_LATE_MEMORY_TICKS = 4096  # an answer that is later still cannot be told from a duplicate
_TICKS = ("first_sensed", "next_sensed", "newest_sent", "newest_answered", "last_answered", "taken")
_COUNTS = ("number", "heard", "last_sent", "last_round_trip", "late_replies", "duplicate_replies")
_SESSION = np.dtype([(name, "i8") for name in (*_TICKS, *_COUNTS)])
"""The plant's side of the session. Times are in nanoseconds.

number                     the session's number, or 0 if no controller is connected.
first_sensed, next_sensed  the range of ticks that belong to this session.
taken                      the newest tick whose answer has been due. An answer to it is late from now on.
heard                      rises with every valid message from the controller.
"""
_EXCHANGE = np.dtype([(name, "i8") for name in ("tick", "status", "sent", "extra_delay", "arrival")])
"""One tick's sense and drive. `arrival` is the newest tick whose answer arrives when this tick's answer is due."""


class Exchanges(NamedTuple):
    """The arrays of the session record."""

    sessions: Records
    """One record of _SESSION."""
    ticks: Records
    """A delay line of _EXCHANGE."""
    volts: Floats
    """A delay line of the answers."""
    readings: Floats
    """The newest readings that were sent, which may have to be sent again."""
    round_trips: Integers
    """The cells of a Histogram, or no cells if round trips are not timed."""


def new_exchanges(sensors: int, actuators: int, delay: int, round_trips: Integers) -> Exchanges:
    """Return an empty session record. Its queue has room for a delay fault and a jitter fault of the largest size."""
    capacity = capacity_for(delay + max(2 * MAX_DELAY_TICKS, _LATE_MEMORY_TICKS))
    sessions = np.zeros(1, _SESSION)
    for name in _TICKS:
        sessions[name] = -1
    # Filling the arrays now keeps page faults out of the ticks.
    ticks, volts = np.full(capacity, -1, _EXCHANGE), np.full((capacity, actuators), 0.0)
    return Exchanges(sessions, ticks, volts, np.zeros(sensors), round_trips)


@inner
def in_session(exchanges: Exchanges, tick: int) -> bool:
    """Say whether the readings of `tick` were sent to the controller that is connected now, or withheld from it."""
    session = exchanges.sessions[0]
    return bool(session["first_sensed"] <= tick < session["next_sensed"])


@inner
def is_awaited(exchanges: Exchanges, tick: int) -> bool:
    """Say whether the answer to `tick` may still come."""
    exchange = entry_for(exchanges.ticks, tick)
    return in_session(exchanges, tick) and exchange["tick"] == tick and exchange["status"] == AWAITED


@inner
def is_settled(exchanges: Exchanges, tick: int) -> bool:
    """Say whether the wait for the answer to `tick` is over.

    The wait is over if the answer has come, or if a link fault kept the tick's readings from being sent.
    """
    exchange = entry_for(exchanges.ticks, tick)
    return bool(exchange["tick"] == tick and exchange["status"] != AWAITED)


@compiled
def file_sense(exchanges: Exchanges, tick: int, readings: Floats, now: int, withheld: bool) -> None:
    """Record that a tick's readings are sent at the time `now`, or that a link fault has `withheld` them.

    If the same tick is sent again, its record keeps the time at which it was first sent.
    """
    session, exchange = exchanges.sessions[0], entry_for(exchanges.ticks, tick)
    session["last_sent"] = now
    if in_session(exchanges, tick):
        return
    if session["first_sensed"] == session["next_sensed"]:
        session["first_sensed"] = tick
    session["next_sensed"] = tick + 1
    exchange["tick"] = tick
    exchange["status"] = WITHHELD if withheld else AWAITED
    exchange["sent"] = now
    exchange["extra_delay"] = 0
    if not withheld:
        session["newest_sent"] = tick
        for index in range(len(readings)):
            exchanges.readings[index] = readings[index]


@compiled
def file_answer(exchanges: Exchanges, tick: int, volts: Floats, now: int) -> None:
    """Queue the answer to a tick of this session, or count it as late or as a duplicate.

    Any of the `volts` beyond the rig's actuators are ignored.
    """
    session, exchange = exchanges.sessions[0], entry_for(exchanges.ticks, tick)
    session["heard"] += 1
    session["newest_answered"] = max(session["newest_answered"], tick)
    if tick <= session["taken"] - _LATE_MEMORY_TICKS:
        session["late_replies"] += 1
    elif not is_awaited(exchanges, tick):
        session["duplicate_replies"] += 1
    else:
        exchange["status"] = ANSWERED
        session["late_replies"] += tick <= session["taken"]
        session["last_answered"] = tick
        session["last_round_trip"] = now - exchange["sent"]
        if len(exchanges.round_trips):
            add_sample(exchanges.round_trips, session["last_round_trip"])
        queued = entry_for(exchanges.volts, tick)
        for index in range(len(queued)):
            queued[index] = volts[index]


@inner
def add_sample(cells: Any, nanoseconds: int) -> None:
    """Add a sample to the cells of a Histogram, from compiled code."""
    shift = 0
    while nanoseconds >> shift + BITS:
        shift += 1
    cells[(shift << BITS) + (nanoseconds >> shift)] += 1
    cells[-1] = max(cells[-1], nanoseconds)
