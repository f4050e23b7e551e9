"""The software controller's end of the link."""

import threading
from collections.abc import Callable
from typing import Any

from hil.config.controller import Controller
from hil.control.law import Law, PlantInterface, advance
from hil.link.client import Client, Sense, Tune
from hil.link.transport.base import Link, Transport
from hil.link.transport.compiled_io import EXPECTED, NOTHING, SUPPORTED, Wire, clock, hear, idle, jammed, say
from hil.numerics.arrays import Floats, Pair, Records
from hil.numerics.intrinsics import flush_denormals, restore_denormals
from hil.numerics.jit import compiled

_SPRINT_NS = 250_000_000  # a stop request goes unseen for so long, since each return to Python may cost a deadline
_GRACE_NS = 20_000_000


class SoftwareController:
    """Answers a plant's charges with `controller`, through restarts of the plant."""

    def __init__(
        self, transport: Transport, controller: Controller, stop: threading.Event, log: Callable[[str], None]
    ) -> None:
        self._client, self._controller, self._stop = Client(transport, log), controller, stop
        self._port = PlantInterface(1.0, "sampled", (1.0, 1.0), (1.0, 1.0))
        self._law = Law(Controller(), self._port)
        self._volts = self._law.answer((0.0, 0.0))  # compiles before the first tick
        self._wire = Wire(transport, "drive", "sense") if SUPPORTED and isinstance(transport, Link) else None
        if self._wire:
            _answer_ticks(self._wire.records, self._law.channels, self._law.tables, 0, self._volts, 0)

    def run(self, stay: bool) -> dict[str, Any]:
        """Serve until a stop request or, unless `stay`, until the plant's run is complete."""
        client, answers, skipped = self._client, 0, 0
        client.seek("piezo-hil", self._controller, tunable=True)
        while not self._stop.is_set() and (stay or client.ended is None):
            event = client.next_event()
            if isinstance(event, Sense):
                if event.elapsed:
                    self._volts = self._law.answer_tick(event.tick, event.charges, event.elapsed)
                    answers, skipped = answers + 1, skipped + event.elapsed - 1
                client.drive(event.tick, self._volts)
                answers += self._sprint(event.tick)
            elif isinstance(event, Tune):
                try:
                    self._law.tune(event.law, self._port)
                except ValueError:
                    client.rejected_messages += 1
            elif event:
                self._port = PlantInterface(event.time_step, event.coupling, event.sensor_gain, event.actuator_gain)
                self._law = Law(self._controller, self._port)
                client.ready(self._law.feedthrough if event.coupling == "implicit" else None)
        client.leave("interrupted")
        return {**client.summary(stay), "answers": answers, "skipped_ticks": skipped}

    def _sprint(self, first: int) -> int:
        """Leave the ticks after `first` to compiled code while they come in order. Returns how many it answered."""
        client, wire, law, tick, going = self._client, self._wire, self._law, first, True
        while going and wire and client.session is not None and not self._stop.is_set():
            with wire.borrowed(b"", client.session) as going:
                if going:
                    arrays = wire.records, law.channels, law.tables
                    going, tick, self._volts = _answer_ticks(*arrays, tick, self._volts, _SPRINT_NS)
        if tick > first:
            client.catch_up(tick)
        return tick - first


@compiled
def _answer_ticks(
    wires: Records, channels: Records, tables: Floats, tick: int, volts: Pair, duration: int
) -> tuple[bool, int, Pair]:
    """Returns whether all was ordinary, the last tick and its answer. It ends just after an answer, in the slack."""
    mode, now = flush_denormals(), clock(wires)
    until, ordinary, wires[0]["busy_at"] = now + duration, duration > 0, now
    while ordinary:
        found, now = hear(wires, tick + 1), clock(wires)
        if found == EXPECTED:
            tick, volts = tick + 1, advance(channels, tables, wires[0]["values"][0], wires[0]["values"][1])
            ordinary = say(wires, now, tick, volts) and not jammed(wires)
            if now >= until:
                break
        elif found == NOTHING and now < until + _GRACE_NS:
            idle(wires, now, until + _GRACE_NS, True)
        else:
            ordinary = False
    restore_denormals(mode)
    return ordinary, tick, volts
