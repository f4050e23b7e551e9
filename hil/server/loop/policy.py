"""The missed-answer policy: which voltages act in a tick."""

from hil.link.exchanges import ANSWERED, LOST, in_session
from hil.numerics.jit import inner
from hil.server.loop.io import DEFERRED, ask_python
from hil.server.loop.state import NO_TICK, LoopBuffers
from hil.simulation.delay_line import entry_for
from hil.simulation.kernel import KernelState


@inner
def apply_policy(loop: LoopBuffers, kernel: KernelState, tick: int, late: bool) -> None:
    """Set the actuators' drive for `tick`, and mark the tick if it is missed.

    The newest answer that has arrived acts. If no new answer has arrived, the previous one is held for at most
    `hold_ticks`, and only while its controller is connected. After that, the drive is zero volts.
    """
    state = loop.states[0]
    exchanges = loop.exchanges
    rig = kernel.states[0]
    needed = tick - state["delay"]
    if needed < 0:
        return
    exchanges.sessions[0]["taken"] = needed
    exchange = entry_for(exchanges.ticks, needed)
    if exchange["tick"] == needed and exchange["status"] == ANSWERED and exchange["extra_delay"] != LOST:
        # A link fault can delay an answer, so file it under the tick at which it arrives.
        entry_for(exchanges.ticks, needed + exchange["extra_delay"])["arrival"] = needed

    if exchange["arrival"] > state["acted"]:
        if state["deferred"]:
            ask_python(loop, DEFERRED, 0)
        state["acted"] = exchange["arrival"]
        state["held_for"] = 0
        rig["answered"] = True
        rig["missed"] = late and state["acted"] == needed  # the `wait` policy lets a late answer act
        volts = entry_for(exchanges.volts, state["acted"])
        for index in range(len(volts)):
            kernel.actuators[index]["drive"] = volts[index]
    else:
        state["held_for"] += 1
        state["injected"] += not late
        rig["missed"] = True
        if state["held_for"] > state["hold_ticks"] or not in_session(exchanges, state["acted"]):
            rig["answered"] = False
            for index in range(len(kernel.actuators)):
                kernel.actuators[index]["drive"] = 0.0

    if rig["missed"]:
        state["missed"] += 1
        if not exchanges.sessions[0]["number"]:
            state["unattended"] += 1
        elif state["first_missed"] == NO_TICK:
            state["first_missed"] = tick
