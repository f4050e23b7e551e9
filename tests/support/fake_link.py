"""The plant service on a fake clock, with scripted controllers. Times are in milliseconds."""

import heapq
import itertools
import threading
from concurrent.futures import Future
from types import SimpleNamespace

import msgpack

from hil.analysis.verification import verify_on
from hil.config.controller_model import parse_declared_model
from hil.control.admission import Admission
from hil.control.law import Law
from hil.host.queue_logger import Warnings
from hil.server.service import PlantService
from hil.simulation.rig import Rig
from hil.telemetry.trace import Memory

MS = 1_000_000
WAKE = "something else is readable"
_LONGEST_RUN_MS = 1_000_000


class FakeLink:
    """A transport whose clock moves only while it is waited on."""

    def __init__(self):
        self.clock = 0
        self.peers = {}
        self.stop = threading.Event()
        self._events = []
        self._order = itertools.count()

    def at(self, time, action):
        """Call `action` at `time`. It may return a (peer, frame) to be received, or WAKE."""
        heapq.heappush(self._events, (round(time * MS), next(self._order), action))

    def deliver(self, time, peer, message):
        frame = message if isinstance(message, bytes) else msgpack.packb(message)
        self.at(time, lambda: (peer, frame))

    def stall(self, time, length):
        """Freeze the plant, as a busy machine does."""

        def freeze():
            self.clock += round(length * MS)

        self.at(time, freeze)

    def now(self):
        return self.clock

    def receive(self, deadline):
        assert self.clock < _LONGEST_RUN_MS * MS, "the plant hangs"
        while self._events and self._events[0][0] <= max(deadline, self.clock):
            time, _, action = heapq.heappop(self._events)
            self.clock = max(self.clock, time)
            if received := action():
                return None if received is WAKE else received
        self.clock = max(self.clock, deadline)
        return None

    def send(self, peer, frame):
        if peer in self.peers:
            self.peers[peer].receive(msgpack.unpackb(frame))
        return peer in self.peers

    send_last = send


def numbered(tick, charges):
    """A voltage that tells which tick it answers."""
    return tick + 1, 0


class Script:
    """A controller. `delays` gives the round trip of some ticks, or None for no answer."""

    def __init__(self, link, *, start=0, name="script", delays=None, law=numbered, hello=None, ready=None):
        self.link, self.peer, self.law, self.ready = link, name.encode(), law, ready or {}
        self.delays = delays or {}
        self.received, self.sensed_at, self.session = [], {}, None
        link.peers[self.peer] = self
        link.deliver(start, self.peer, ["hello", {"protocol": 1, "name": name, **(hello or {})}])

    def say(self, *message, after=0):
        self.link.deliver(self.link.clock / MS + after, self.peer, list(message))

    def die(self, time):
        self.link.at(time, lambda: self.link.peers.pop(self.peer) and None)

    def got(self, kind):
        return [message[1:] for message in self.received if message[0] == kind]

    def receive(self, message):
        self.received.append(message)
        kind, *items = message
        if kind == "welcome":
            self.session = items[0]["session"]
            self.say("ready", self.session, self.ready)
        elif kind == "sense":
            session, tick, *charges = items
            self.sensed_at.setdefault(tick, self.link.clock / MS)
            if (delay := self.delays.get(tick, 0.1)) is not None:
                self.say("drive", session, tick, *self.law(tick, charges), after=delay)


class AdmitAll:
    def __init__(self, rig):
        self.can_apply, self._port, self._hardware = rig.can_apply, rig.interface, rig.hardware

    def review(self, model):
        verdict = Future()
        verdict.set_result(Admission(model and Law(parse_declared_model(model), self._port)))
        return verdict


class AdmitVerified(AdmitAll):
    def review(self, model):
        verdict, controller = Future(), model and parse_declared_model(model)
        verdict.set_result(
            Admission.of(controller, verify_on(self._hardware, controller), self._port) if model else Admission()
        )
        return verdict


def serve(link, config, ticks, lockstep=False, admission=AdmitAll, channels=None):
    """Run the plant. `acted[n]` is the first actuator's voltage from tick n to tick n + 1."""
    log, notes = [], []
    rig = Rig(config, lambda rows: memory.add(rows), full=True, channels=channels)
    memory = Memory(ticks, len(rig.columns))
    reports = log.append, Warnings(log.append), lambda *note: notes.append(note)
    link.service = PlantService(config, rig, link, admission(rig), ticks, lockstep, link.stop, *reports)
    summary = link.service.run()
    trace, events = memory.finish(rig.columns), [payload for topic, payload in notes if topic == "events"]
    acted = next((trace[f"voltage_{one.name}"][1:].tolist() for one in rig.channels.actuators), [])
    return SimpleNamespace(
        summary=summary, layout=rig.layout, trace=trace, log=log, notes=notes, events=events, acted=acted
    )
