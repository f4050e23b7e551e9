"""The loop's access to the clock and the socket. The rest of the loop is the same for every link.

While the link has lent its connection, compiled code reads the clock, sends `sense` messages and receives `drive`
messages itself. For anything else, and on a link that cannot lend, the loop calls back into Python: see `Pacer`.
"""

from hil.link.exchanges import MOST_PAST_DEADLINE, file_answer, file_sense, is_settled
from hil.link.transport import compiled_io
from hil.numerics.arrays import Floats
from hil.numerics.intrinsics import call_python
from hil.numerics.jit import inner, outlined
from hil.server.loop.state import NO_TICK, LoopBuffers

CLOCK, SEND, RECEIVE, DISMISS, DEFERRED = range(5)
"""What the loop can ask of Python."""


@inner
def ask_python(loop: LoopBuffers, request: int, value: int) -> int:
    """Call `Pacer._serve_request`. An exception that it raises passes through the loop to the loop's caller."""
    result: int = call_python(loop.states[0]["python_address"], request, value)
    return result


@inner
def read_clock(loop: LoopBuffers) -> int:
    """Return the time, and keep it as the state's `now`."""
    now = compiled_io.clock(loop.wires) if loop.wires[0]["lent"] else ask_python(loop, CLOCK, 0)
    loop.states[0]["now"] = now
    return now


@inner
def send_sense(loop: LoopBuffers, tick: int, readings: Floats) -> None:
    """Send a tick's readings to the controller, if there is one."""
    now = loop.states[0]["now"]
    if loop.wires[0]["lent"]:
        file_sense(loop.exchanges, tick, readings, now, False)
        if loop.wires[0]["kind"] == compiled_io.IN_PROCESS:
            loop.wires[0]["busy_at"] = now
            return
        if compiled_io.send(loop.wires, now, tick, readings):
            return
    ask_python(loop, SEND, tick)


@outlined
def listen(loop: LoopBuffers, deadline: int, tick: int) -> None:
    """Handle messages until the deadline or a stop request.

    Unless `tick` is NO_TICK, also return when the answer to `tick` has come, or when a controller has connected or
    disconnected.
    """
    state, session = loop.states[0], loop.exchanges.sessions[0]
    number = session["number"]
    overtime = 0
    while not state["stopped"] and overtime <= MOST_PAST_DEADLINE:
        if tick != NO_TICK and (is_settled(loop.exchanges, tick) or session["number"] != number):
            return
        if not _receive(loop, deadline, tick != NO_TICK or session["newest_answered"] < session["newest_sent"]):
            return
        overtime += state["now"] >= deadline


@inner
def _receive(loop: LoopBuffers, deadline: int, expecting: bool) -> bool:
    """Handle one message, or wait a moment. Return False if the deadline has passed and no message is left."""
    state = loop.states[0]
    session = loop.exchanges.sessions[0]
    wires = loop.wires
    if wires[0]["lent"] and state["now"] < state["poll_python_at"]:
        found, tick = compiled_io.NOTHING, NO_TICK
        if expecting:  # a socket that owes no answer is left alone, which saves a system call
            found, tick = compiled_io.receive(wires, session["first_sensed"], session["next_sensed"])
        if found == compiled_io.EXPECTED:
            file_answer(loop.exchanges, tick, wires[0]["values"][:], read_clock(loop))
            return True
        if found == compiled_io.NOTHING:
            if state["now"] >= deadline:
                return False
            compiled_io.idle(wires, state["now"], min(deadline, state["poll_python_at"]), expecting)
            read_clock(loop)
            return True
    received = ask_python(loop, RECEIVE, deadline)
    return read_clock(loop) < deadline or received != 0
