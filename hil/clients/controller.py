"""The software controller, which `hil controller` runs."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from hil.config.controller_model import ControllerModel
from hil.control.law import LawArrays, advance
from hil.link.client import Client, Sense
from hil.link.law_responder import LawResponder
from hil.link.responder import ControllerSession
from hil.link.transport import compiled_io
from hil.link.transport.base import Transport
from hil.link.welcome import Welcome
from hil.numerics.arrays import Floats, Records
from hil.numerics.intrinsics import flush_denormals, restore_denormals
from hil.numerics.jit import compiled

_COMPILED_NS = 250_000_000  # a stop request goes unseen for this long, since each return to Python may cost a deadline
_GRACE_NS = 20_000_000


class SoftwareController:
    """Answers a plant's readings with the config's controller, and finds the plant again after a restart."""

    def __init__(
        self, transport: Transport, controller: ControllerModel, stop: threading.Event, log: Callable[[str], None]
    ) -> None:
        self._responder = LawResponder(controller)
        self._session = ControllerSession(Client(transport, log), self._responder)
        self._stop = stop
        self._volts = np.array(self._responder.law.answer((0.0, 0.0)))  # this compiles before the first tick
        self._responder.law.feedback.warm_up()
        self._wire = compiled_io.Wire(transport, sends=("drive", 0), receives=("sense", 0))
        if self._wire.can_borrow:
            self._answer_compiled(0, duration=0)

    def run(self, stay: bool) -> dict[str, Any]:
        """Answer the plant's ticks until a stop is requested, and return the summary.

        If `stay` is false, also return when the plant's run is complete.
        """
        session, client = self._session, self._session.client
        while not self._stop.is_set() and (stay or client.ended is None):
            event = client.next_event()
            session.respond(event)
            if isinstance(event, Sense):
                self._answer_ticks_in_order(event.tick)
            elif isinstance(event, Welcome):
                self._volts = np.zeros(len(event.slots.actuators))
                self._wire.resize(len(event.slots.actuators), len(event.slots.sensors))
        client.leave("interrupted")
        return {**client.summary(stay), "answers": session.answers, "skipped_ticks": session.skipped_ticks}

    def _answer_ticks_in_order(self, first: int) -> None:
        """Answer the ticks after `first` in compiled code, while each message is the `sense` of the next tick."""
        session, client = self._session, self._session.client
        tick, in_order = first, True
        while in_order and client.session and not self._stop.is_set() and self._wire.borrow(b"", client.session):
            in_order, tick = self._answer_compiled(tick, _COMPILED_NS)
            self._wire.give_back()
        if tick > first:
            session.volts = tuple(self._volts.tolist())
            session.answers += tick - first
            client.catch_up(tick)

    def _answer_compiled(self, tick: int, duration: int) -> tuple[bool, int]:
        return _answer_ticks(self._wire.records, self._responder.law.arrays, tick, self._volts, duration)


@compiled
def _answer_ticks(wires: Records, law: LawArrays, tick: int, volts: Floats, duration: int) -> tuple[bool, int]:
    """Answer the ticks after `tick` for about `duration` nanoseconds.

    Return two values: whether every tick came in order and its answer was sent, and the last tick that was handled.
    When the time is over, the function returns just after an answer, because the next deadline is then furthest away.
    """
    mode = flush_denormals()
    wires[0]["busy_at"] = now = compiled_io.clock(wires)
    until = now + duration
    in_order = duration > 0
    while in_order:
        found, _ = compiled_io.receive(wires, tick + 1, tick + 2)
        now = compiled_io.clock(wires)
        if found == compiled_io.EXPECTED:
            tick += 1
            advance(law, wires[0]["values"][:], volts)
            in_order = compiled_io.send(wires, now, tick, volts)
            if now >= until:
                break
        elif found == compiled_io.NOTHING and now < until + _GRACE_NS:
            compiled_io.idle(wires, now, until + _GRACE_NS, True)
        else:
            in_order = False
    restore_denormals(mode)
    return in_order, tick
