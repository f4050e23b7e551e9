"""Act as the plant in the protocol, one message at a time. Every wait for the controller is limited by the timeout."""

import reprlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import msgpack

from hil.config.controller_model import ControllerModel, parse_declared_model
from hil.config.schema import Config, require_loop
from hil.errors import HilError, InputError
from hil.link import messages
from hil.link.handshake_fields import (
    Hello,
    check_order,
    named_slots,
    random_session,
    read_feedthrough,
    read_hello,
    slots_for,
    welcome_fields,
)
from hil.link.messages import PAIRS, MalformedError, Message, SlipError
from hil.link.slips import error_frame
from hil.link.transport.base import Peer, Transport
from hil.link.transport.envelope import Unusable
from hil.plant.placement import channels_of
from hil.testing.conformance.rules import BrokenRuleError, NoReplyError

_SLICE_NS = 20_000_000  # the longest that the end of the controller's process goes unseen
_RESEND_NS = 2_000_000_000  # a plant in lockstep repeats a sense too, in case the line to a board has lost it
_LONGEST_WAIT_S = 1e9
_MOST_QUEUED_HELLOS = 1000

_QUOTING = reprlib.Repr()
_QUOTING.maxdict = _QUOTING.maxlist = 14
_QUOTING.maxlevel = 4
_QUOTING.maxstring = _QUOTING.maxother = 60


@dataclass(frozen=True)
class Style:
    """A style is one valid way to encode the plant's messages. A controller must answer alike in every style."""

    keys: dict[str, Any] = field(default_factory=dict)
    """These entries are added to the map of a welcome."""
    trailing: tuple[Any, ...] = ()
    """These items are added to the end of each message."""
    narrow: bool = False
    """If true, a float is sent as an integer or a float32 wherever that loses nothing."""

    def pack(self, message: Message) -> bytes:
        items = [*message, *self.trailing]
        single = self.narrow and message[0] == "sense"  # the check's charges are exact in a float32
        frame: bytes = msgpack.packb(_whole_as_integers(items) if self.narrow else items, use_single_float=single)
        return frame


PLAIN = Style()


@dataclass(frozen=True)
class Answer:
    """An answer has the voltages of one `drive` message. For reports, it also has the sense and the drive as text."""

    volts: tuple[float, ...]
    sent: str
    received: str


class NewHelloError(BrokenRuleError):
    """The controller ended its session by sending a new hello. A real plant would then start a new session."""


class ScriptedPlant:
    """This plant sends what a check asks for. It raises a BrokenRuleError if a reply is wrong or missing."""

    def __init__(self, transport: Transport, config: Config, timeout: float, endings: list[HilError]) -> None:
        """`endings` is a list to which another thread appends an error when the controller's process ends."""
        self.transport = transport
        self.endings = endings
        self.timeout = timeout
        self.peer: Peer | None = None
        self.hello: Hello | None = None
        """This is the controller's latest hello."""
        self.model: ControllerModel | None = None
        self.session = random_session()
        self._before_first = self.session
        self.sent: str | None = None
        self.received: str | None = None
        """This is the last message that came after the message in `sent`."""
        self.slots = PAIRS
        """These are the values that the messages carry, in the protocol of the latest hello."""
        self._config = config
        self._channels = channels_of(config)
        self._style = PLAIN
        self._last_frame = b""
        self._sensed: set[int] = set()

    def await_hello(self) -> None:
        """Wait for the first hello, and read its model."""
        for kind, *_ in self.listen("hello"):
            if kind == "hello":
                break
        assert self.hello
        try:
            self.model = None if self.hello.model is None else parse_declared_model(self.hello.model)
        except InputError as error:
            raise self.broken(messages.text("; ".join(str(error).splitlines()), "")) from None
        driven = self.model.driven if self.model else {}
        rig = named_slots(self._channels)
        if absent := [name for name in driven if name not in rig.sensors or name not in rig.actuators]:
            raise self.broken(f"the model has a law for {absent[0]}, but the rig has no such sensor and actuator")
        for name, block in self.model.feedback if self.model else ():
            if absent := [*(set(block.sensors) - set(rig.sensors)), *(set(block.actuators) - set(rig.actuators))]:
                raise self.broken(f"the model's block {name} uses {min(absent)}, but the rig has no such channel")
        try:
            check_order(self.slots, driven, self._channels)
        except SlipError as slip:
            raise self.broken(str(slip)) from None

    def start_session(self, style: Style = PLAIN, twice: bool = False) -> None:
        """Send a `welcome` message, and wait for the `ready` that answers it.

        If `twice` is true, send two welcomes without a pause, and wait for the answer to the second.
        """
        self._style = style
        self.read_queued_hellos()
        for _ in range(2 if twice else 1):
            self._welcome()
        for kind, *items in self.listen("ready for the latest welcome"):
            if kind == "hello":  # sent before the welcome arrived, or the controller needs a welcome after each hello
                self.read_queued_hellos()
                self._welcome()
            elif kind == "ready" and items[0] == self.session:
                self._check_feedthrough(items[1])
                return
            elif kind == "ready" and not self._before_first < items[0] < self.session:
                raise self.broken(f"the ready's session is {items[0]}, but the welcome's is {self.session}", "ready")

    def sense(self, tick: int, charges: tuple[float, ...]) -> Answer:
        """Send the charges in a `sense` message, and wait for the `drive` message that answers it."""
        self.send_sense(tick, charges)
        for kind, *items in self.listen(f"drive for tick {tick}", resend=True):
            if kind == "hello" and not self.resumes():
                detail = "the controller said hello without resume in the middle of a session, which ends that session"
                raise NewHelloError(detail, self.sent, self.received)
            if kind == "drive" and items[:2] == [self.session, tick]:
                assert self.sent and self.received
                return Answer(tuple(items[2:]), self.sent, self.received)
            if kind == "drive" and not self._before_first < items[0] <= self.session:
                raise self.broken(f"the drive's session is {items[0]}, but the sense's is {self.session}", "drive")
            if kind == "drive" and items[0] == self.session and items[1] not in self._sensed:
                raise self.broken(f"the drive is for tick {items[1]}, but the plant sent no sense for that tick")
        raise AssertionError("unreachable: listen() never returns, it can only raise an error")

    def send_sense(self, tick: int, charges: tuple[float, ...]) -> None:
        self._sensed.add(tick)
        self.send(["sense", self.session, tick, *charges])

    def send(self, message: Message, last: bool = False) -> None:
        """Send a message in the session's style. `last` marks the final message of the conversation."""
        assert self.peer is not None
        self._last_frame = self._style.pack(message)
        self.sent = _quote(self._last_frame)
        self.received = None
        with self._controller_errors():
            (self.transport.send_last if last else self.transport.send)(self.peer, self._last_frame)

    def resumes(self) -> bool:
        """Say whether the latest hello asks to go on with the present session."""
        return self.hello is not None and self.hello.resume == self.session and bool(self._sensed)

    def listen(self, awaited: str, resend: bool = False) -> Iterator[Message]:
        """Yield the controller's messages until the caller stops iterating.

        Raise a NoReplyError if the timeout passes, or the controller says bye or ends. `awaited` names the expected
        message for that error. If `resend` is true, the last message is sent again at intervals during the wait.
        """
        deadline = self.deadline()
        resend_at = self.transport.now() + _RESEND_NS
        while (now := self.transport.now()) < deadline:
            ended = bool(self.endings)
            if message := self.receive():
                if message[0] == "bye" and message[1] == self.session:
                    raise self._no_reply(f"the controller said bye, and sent no {awaited}")
                yield message
            elif ended:
                raise self._no_reply(f"no {awaited} came, because {self.endings[0]}")
            elif resend and now >= resend_at:
                resend_at = now + _RESEND_NS
                self._resend()
        raise self._no_reply(f"no {awaited} came in {self.timeout:g} s")

    def deadline(self) -> int:
        """Return the time, in nanoseconds on the transport's clock, at which a wait that starts now must end."""
        return self.transport.now() + round(min(self.timeout, _LONGEST_WAIT_S) * 1e9)

    def receive(self, wait_ns: int = _SLICE_NS) -> Message | None:
        """Wait briefly for one message from the controller."""
        with self._controller_errors():
            arrival = self.transport.receive(self.transport.now() + wait_ns)
        if arrival is None:
            return None
        peer, frame = arrival
        ours = self.peer in (None, peer)
        if ours:
            self.received = _quote(frame)
        try:
            message = messages.decode(frame, self.slots)
            hello = read_hello(message[1]) if message[0] == "hello" else None
            if hello and hello.ignored:
                raise hello.ignored[0]
            slots = slots_for(hello.protocol, self._channels) if hello else self.slots
            if self.hello and slots != self.slots:
                raise SlipError("each hello must ask for the same protocol as the first", kind="hello")
        except SlipError as slip:
            if ours:
                raise self._slipped(peer, frame, slip) from None
            return None
        except MalformedError:
            return None
        if hello and (ours or not self._resend()):  # a controller may come back on a new connection
            if not ours:
                self._sensed.clear()
            self.peer = peer
            self.hello = hello
            self.slots = slots
            self.received = _quote(frame)
        return message if peer == self.peer else None

    def broken(self, detail: str, rule: str | None = None) -> BrokenRuleError:
        """Return the error for a broken rule, with the last messages as its evidence."""
        return BrokenRuleError(detail, self.sent, self.received, rule)

    def _no_reply(self, detail: str) -> NoReplyError:
        return NoReplyError(detail, self.sent, self.received)

    def _slipped(self, peer: Peer, frame: bytes, slip: SlipError) -> BrokenRuleError:
        if self.peer is None:
            self.transport.send(peer, error_frame(slip, frame))
        return self.broken(str(slip), slip.kind if slip.kind in ("hello", "ready", "drive", "bye") else None)

    def _resend(self) -> bool:
        """Send the last message again. Returns False if the controller's connection has closed."""
        assert self.peer is not None
        with self._controller_errors():
            return self.transport.send(self.peer, self._last_frame)

    def read_queued_hellos(self) -> None:
        """Read all the hellos that are waiting, because a plant answers all of them with a single welcome."""
        for _ in range(_MOST_QUEUED_HELLOS):
            if not self.receive(0):
                return

    def _welcome(self) -> None:
        self.session += 1
        self._sensed.clear()
        fields = welcome_fields(self.slots, self._channels, self._config, lockstep=True)
        self.send(["welcome", {**self._style.keys, **fields, "timeout": self.timeout, "session": self.session}])

    def _check_feedthrough(self, details: dict[Any, Any]) -> None:
        if require_loop(self._config).coupling == "implicit":
            try:
                read_feedthrough(details, self.slots, self._channels)
            except SlipError as slip:
                raise self.broken(str(slip), "ready") from None

    @contextmanager
    def _controller_errors(self) -> Iterator[None]:
        """Catch the HilError that the link raises when a controller class fails, and raise a NoReplyError instead."""
        try:
            yield
        except HilError as error:
            raise self._no_reply(str(error)) from None


def _quote(frame: bytes) -> str:
    """Show a frame as short printable text."""
    if isinstance(frame, Unusable):
        return "a message that is not one frame of at most 1 MiB"
    try:
        return _QUOTING.repr(messages.unpack(frame))
    except MalformedError:
        return _QUOTING.repr(frame[:200])


def _whole_as_integers(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: _whole_as_integers(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_whole_as_integers(value) for value in item]
    return int(item) if isinstance(item, float) and item.is_integer() and abs(item) < 2**31 else item
