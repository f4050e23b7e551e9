"""The real-time loop. Every link, lockstep, link faults and the tests' fake clock all run this one function."""

from hil.link.exchanges import file_answer
from hil.link.transport.compiled_io import IN_PROCESS
from hil.numerics.arrays import Floats, Integers
from hil.numerics.jit import compiled, inner
from hil.server.loop.deadlines import collect_answer, wait_until_due
from hil.server.loop.io import read_clock, send_sense
from hil.server.loop.monitor import MonitorState, compare_with_model
from hil.server.loop.policy import apply_policy
from hil.server.loop.state import LoopBuffers
from hil.simulation.delay_line import entry_for
from hil.simulation.kernel import RUNNING, KernelState, run
from hil.telemetry.ring import CLAIMED, WRITTEN

RingArrays = tuple[Integers, Floats]


@compiled
def run_ticks(
    loop: LoopBuffers, kernel: KernelState, monitor: MonitorState, ring: RingArrays, commands_pending: Integers
) -> None:
    """Take ticks until Python has work to do: a command, a new controller, a status to publish or the run's end."""
    state, rig = loop.states[0], kernel.states[0]
    while _may_go_on(loop, kernel):
        tick = rig["tick"]
        readings = entry_for(kernel.readings, tick)
        if not wait_until_due(loop, tick):
            return
        _sense(loop, kernel, tick, readings)
        late = collect_answer(loop, tick, readings)
        if state["stopped"]:
            return
        apply_policy(loop, kernel, tick, late)
        compare_with_model(monitor, kernel, loop.exchanges)
        halt = commands_pending[0] != 0 or state["needs_python"] != 0 or tick + 1 == state["last_tick"]
        run(kernel, 1, False, halt)  # a halt leaves the next tick unobserved, so a change can apply to it
        _publish(loop, kernel, ring)


@inner
def _may_go_on(loop: LoopBuffers, kernel: KernelState) -> bool:
    rig = kernel.states[0]
    ready = rig["status"] == RUNNING and not rig["unobserved"] and rig["row"] < len(kernel.rows)
    return bool(ready and read_clock(loop) < loop.states[0]["return_at"])


@inner
def _sense(loop: LoopBuffers, kernel: KernelState, tick: int, readings: Floats) -> None:
    """Send the tick's readings to the controller.

    With `--link in-process`, the rig's own law has already computed the answer, so record that answer at once.
    """
    send_sense(loop, tick, readings)
    if loop.wires[0]["lent"] and loop.wires[0]["kind"] == IN_PROCESS:
        file_answer(loop.exchanges, tick, entry_for(kernel.answers, tick), loop.states[0]["now"])


@inner
def _publish(loop: LoopBuffers, kernel: KernelState, ring: RingArrays) -> None:
    """Count the tick, and move its row to the telemetry ring. With no ring, the rows wait for `Rig.flush`."""
    state = loop.states[0]
    state["compiled_ticks"] += not state["used_python"]
    state["used_python"] = False
    counters, rows = ring
    if len(rows) and kernel.states[0]["row"]:
        slot = counters[WRITTEN] % len(rows)
        counters[CLAIMED] += 1
        for column in range(rows.shape[1]):
            rows[slot, column] = kernel.rows[0, column]
        counters[WRITTEN] += 1
        kernel.states[0]["row"] = 0
