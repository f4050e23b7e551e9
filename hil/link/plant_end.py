"""The plant's end of a session: which tick each answer belongs to, and what became of every message."""

import threading
from collections.abc import Callable
from typing import Any

from hil.control.law import Law
from hil.link import messages
from hil.link.handshake import Handshake, Session
from hil.link.messages import SESSIONS, MalformedError, SlipError, encode
from hil.link.slips import SlipReplies
from hil.link.transport.base import Peer, Transport
from hil.numerics.arrays import ZERO_VOLTS, Drive, Pair
from hil.telemetry.histogram import Histogram

_SLICE_NS = 50_000_000  # the longest that a stop request goes unseen
_REVIEW_POLL_NS = 1_000_000
_MOST_PAST_DEADLINE = 16  # messages read once a deadline has passed, so that a flood cannot hold up the tick
_LATE_MEMORY_TICKS = 4096
_QUIET_NS = 100_000_000

NEVER_SENT: Drive = (*ZERO_VOLTS[:2], *ZERO_VOLTS[2:])
"""Zero volts, told apart by identity."""

Exchange = tuple[int, Pair | None]
"""When a tick was sensed, and its answer if that has come."""


class PlantEnd:
    def __init__(
        self,
        transport: Transport,
        handshake: Handshake,
        stop: threading.Event,
        log: Callable[[str], None],
        unproved: str = "UNVERIFIED",
    ) -> None:
        self.now = transport.now
        self.stop = stop
        self.session: Session | None = None
        self.farewell: str | None = None
        """Why the last controller is gone."""
        self.heard = 0
        """Rises with every sound message from the controller: its sign of life."""
        self.round_trips = Histogram()
        self.last_answered, self.last_round_trip = -1, 0
        self.newest_answered = -1
        """The highest tick that has been answered, however late."""
        self.on_bad_answer: Callable[[str], None] = lambda cause: None
        """Is told when the session's controller sends a drive that cannot be used, such as NaN."""
        self.sessions = self.late_replies = self.duplicate_replies = self.rejected_messages = 0
        self._transport, self._handshake, self._log = transport, handshake, log
        self._unproved = unproved  # what to call a controller that was admitted with no proof
        self._unanswered: dict[int, int] = {}  # tick → when its sense was sent, in this session
        self._sensed = range(0)  # the ticks sent in this session
        self._answers: dict[int, Drive] = {}
        self._taken = self._newest_sent = -1
        self._last_sense, self._last_sent = b"", 0
        self._departed: Session | None = None
        self._rejections_seen: set[str] = set()
        self._slip_replies = SlipReplies(transport)

    def sense(self, tick: int, charges: Pair) -> None:
        """Send a tick's charges, if there is a controller. A repeat keeps the first one's time."""
        session = self.session
        if session is None:
            return
        if tick not in self._sensed:
            self._sensed = range(self._sensed.start if self._sensed else tick, tick + 1)
            self._last_sense = encode("sense", session.number, tick, *charges)
            self._unanswered[tick] = self.now()
            self._newest_sent = tick
        self._send_sense(session)

    def _send_sense(self, session: Session) -> None:
        if not self._transport.send(session.peer, self._last_sense):
            self._close("its connection closed")
        self._last_sent = self.now()

    def withhold(self, tick: int) -> None:
        """Play the loss of a tick's charges: NEVER_SENT stands in for its answer, so that nothing waits for one."""
        if self.session and tick not in self._sensed:
            self._sensed = range(self._sensed.start if self._sensed else tick, tick + 1)
            self._answers[tick] = NEVER_SENT

    def sense_out_of_turn(self, tick: int, charges: Pair) -> None:
        """Send charges that were withheld. Any answer to them counts as a duplicate."""
        if self.session and tick in self._sensed:
            self._transport.send(self.session.peer, encode("sense", self.session.number, tick, *charges))

    def tune(self, law: Law, tick: int) -> None:
        """Have the controller go on with `law`, whose present state is ready for the charges of `tick`."""
        if session := self.session:
            session.feedthrough = law.feedthrough
            self._transport.send(session.peer, encode("tune", session.number, law.tuning(tick)))

    def in_session(self, tick: int) -> bool:
        """Whether it was the present controller that `tick` was sent to."""
        return tick in self._sensed

    def sent_at(self, tick: int) -> int | None:
        """When `tick` was sensed, if its answer may yet come."""
        return self._unanswered.get(tick)

    def has_answer(self, tick: int) -> bool:
        return tick in self._answers

    def take(self, tick: int) -> Drive | None:
        """The answer to `tick`, if it has come. One that comes after this call is late."""
        self._taken = tick
        self._unanswered.pop(tick - _LATE_MEMORY_TICKS, None)
        return self._answers.pop(tick, None)

    def under_way(self, first: int, end: int) -> dict[int, Exchange] | None:
        """The exchanges of these ticks, if all were with this session, are the newest, and are answered in order."""
        if not self._sensed or self._sensed.start > first or self._sensed.stop != end:
            return None
        found: dict[int, Exchange] = {}
        for tick in range(first, end):
            if tick in self._unanswered:
                found[tick] = self._unanswered[tick], None
            elif tick in self._answers and (tick == first or tick - 1 in self._answers):
                found[tick] = 0, self._answers[tick][:2]
            else:
                return None
        return found

    def catch_up(self, before: range, first: int, under_way: dict[int, Exchange]) -> None:
        """After compiled code has had the session: the ticks under way were `before`, and now begin at `first`."""
        assert self.session
        for tick in before:
            self._unanswered.pop(tick, None)
            self._answers.pop(tick, None)
        for tick, (sent, volts) in under_way.items():
            if volts is None:
                self._unanswered[tick] = sent
            else:
                self._answers[tick] = (*volts, *self.session.feedthrough)
        self._taken = first - 1
        while self._unanswered and (oldest := next(iter(self._unanswered))) <= self._taken - _LATE_MEMORY_TICKS:
            del self._unanswered[oldest]

    def note_sensed(self, tick: int, charges: Pair) -> None:
        assert self.session
        self._sensed = range(self._sensed.start, tick + 1)
        self._newest_sent = tick
        self._last_sense, self._last_sent = encode("sense", self.session.number, tick, *charges), self.now()

    def note_answered(self, tick: int, round_trip: int) -> None:
        self.last_answered, self.last_round_trip, self.heard = tick, round_trip, self.heard + 1
        self.newest_answered = tick

    def listen(self, deadline: int, until: Callable[[], object] | None = None) -> None:
        """Handle messages until `deadline`, a stop request, or `until` is true."""
        overtime, handshake = 0, self._handshake
        while not (self.stop.is_set() or (until and until())):
            pause = _SLICE_NS if not handshake.reviewing else 0 if handshake.reviewed else _REVIEW_POLL_NS
            received = self._transport.receive(min(deadline, self.now() + pause))
            kind = received and self._handle(*received)
            # Hellos pile up while a plant starts. Reading them all first gives them one welcome between them.
            if kind != "hello" and handshake.reviewed:
                self._conclude_review()
            if self.now() >= deadline:
                overtime += 1
                if not received or overtime > _MOST_PAST_DEADLINE:
                    return

    def await_answers(self, timeout: float) -> bool:
        """Wait until the controller has answered the newest sense that it was sent, and say whether it did.

        The `timeout` begins again with each newer answer, so a controller that is only slow can catch up.
        """
        session, waited = self.session, 0
        while self.newest_answered < self._newest_sent:
            if session is None or self.session is not session or self.stop.is_set() or waited >= timeout * 1e9:
                return False
            before = self.newest_answered
            self.listen(self.now() + _QUIET_NS, lambda: self.newest_answered >= self._newest_sent)
            waited = 0 if self.newest_answered > before else waited + _QUIET_NS
            if waited and self.session is session and self._last_sense:
                self._send_sense(session)
        return True

    def dismiss(self, reason: str, explanation: str | None = None) -> None:
        """Say `bye` to the controller, or else to the last one that left, which may be waiting to return."""
        if session := self.session or (self._departed if reason != "timeout" else None):
            send = self._transport.send if reason == "timeout" else self._transport.send_last
            send(session.peer, encode("bye", session.number, {"reason": reason}))
            self._close(explanation)

    def counts(self) -> dict[str, Any]:
        return {
            "late_replies": self.late_replies,
            "duplicate_replies": self.duplicate_replies,
            "rejected_messages": self.rejected_messages,
            "refused_controllers": self._handshake.refusals,
            "sessions": self.sessions,
        }

    def _handle(self, peer: Peer, frame: bytes) -> str | None:
        """Act on a frame. Returns its kind, or None if it was rejected."""
        try:
            kind, *items = messages.decode(frame)
            if kind == "drive":
                if not self._current(peer, items[0]):
                    self._handshake.check_session(peer, kind, items[0])
                self._drive(peer, *items)
            elif kind == "hello":
                self._hello(peer, frame, *items)
            elif kind == "ready":
                self._ready(peer, *items)
            elif kind == "bye":
                self._bye(peer, *items)
            else:
                raise SlipError(f"a controller does not send {kind}; it sends hello, ready, drive and bye")
        except MalformedError as error:
            self._reject(peer, frame, error)
            return None
        return str(kind)

    def _reject(self, peer: Peer, frame: bytes, error: MalformedError) -> None:
        self.rejected_messages += 1
        cause = error.cause if isinstance(error, SlipError) else str(error)
        if cause not in self._rejections_seen:
            self._rejections_seen.add(cause)
            self._log(f"rejected a message: {error} (more like it are only counted)")
        if isinstance(error, SlipError) and error.kind == "drive" and self._current(peer, error.session):
            self.on_bad_answer(str(error))
        if isinstance(error, SlipError) and self._is_in_handshake(peer, error):
            self._slip_replies.send(peer, frame, error)

    def _is_in_handshake(self, peer: Peer, slip: SlipError) -> bool:
        """Say whether a slip belongs to a handshake. An error for any other would end a controller that can go on."""
        if slip.kind == "hello":
            return True
        if self.session and self.session.peer == peer:
            return False
        if slip.kind == "ready":
            return True
        had_a_session = self._departed is not None and self._departed.peer == peer
        names_a_session = slip.session is not None and slip.session >= SESSIONS.start
        return not (had_a_session or names_a_session)

    def _current(self, peer: Peer, number: Any) -> Session | None:
        session = self.session
        return session if session and session.number == number and session.peer == peer else None

    def _drive(self, peer: Peer, number: int, tick: int, angle: float, deflection: float) -> None:
        session = self._current(peer, number)
        if session is None:
            raise MalformedError("a drive is not from the current session")
        if tick not in self._sensed:
            raise MalformedError("a drive answers a tick that was not sensed")
        self.heard += 1
        self.newest_answered = max(self.newest_answered, tick)
        sent = self._unanswered.pop(tick, None)
        if sent is not None:
            self.last_answered, self.last_round_trip = tick, self.now() - sent
            self.round_trips.add(self.last_round_trip)
        if sent is None and tick > self._taken - _LATE_MEMORY_TICKS:
            self.duplicate_replies += 1
        elif tick <= self._taken:
            self.late_replies += 1
        else:
            self._answers[tick] = (angle, deflection, *session.feedthrough)

    def _hello(self, peer: Peer, frame: bytes, details: dict[Any, Any]) -> None:
        holder = self.session
        if holder and holder.peer != peer and self._last_sense and self.now() - self._last_sent > _QUIET_NS:
            self._send_sense(holder)  # between slow ticks, only a send shows that the holder has gone
        if not self._current(peer, details.get("resume")):
            self._handshake.hello(peer, frame, details, self.session)

    def _conclude_review(self) -> None:
        welcomed = self._handshake.conclude_review()
        if self.session and self.session.peer == welcomed:
            self._close("it began a new handshake")

    def _ready(self, peer: Peer, number: int, details: dict[Any, Any]) -> None:
        if not self._current(peer, number) and (session := self._handshake.ready(peer, number, details)):
            self.session = session
            self.sessions += 1
            self.heard += 1
            proof = "verified SPR" if session.admission.verified else self._unproved
            self._log(f"controller {session.name!r} connected, {proof}")

    def _bye(self, peer: Peer, number: int, details: dict[Any, Any]) -> None:
        if self._current(peer, number):
            self._close(f"it said bye ({messages.text(details.get('reason'), 'no reason')})")
        elif self._handshake.withdraw(peer, number):
            self._log("a controller left after its welcome, and its own output should say why; waiting for another")
        else:
            raise MalformedError("a bye is not from the current session")

    def _close(self, explanation: str | None) -> None:
        if self.session and explanation:
            self.farewell = explanation
            self._log(f"controller {self.session.name!r} is gone: {explanation}")
        self._departed, self.session, self._sensed = self.session or self._departed, None, range(0)
        self._unanswered.clear()
        self._last_sense = b""
