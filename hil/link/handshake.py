"""The plant's side of the handshake: from a `hello` to a session, or to a refusal that says why."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from hil.config.schema import Config, require_loop
from hil.control.admission import Admission
from hil.link.handshake_fields import (
    Hello,
    check_order,
    random_session,
    read_feedthrough,
    read_hello,
    slots_for,
    welcome_fields,
)
from hil.link.messages import SESSIONS, MalformedError, SlipError, Slots, encode
from hil.link.transport.base import Peer, Transport
from hil.plant.channels import Channels

_CLAIM_NS = 2_000_000_000  # how long a controller that has said `hello` keeps others out before its `ready`


class AdmissionPolicy(Protocol):
    """Decides which controllers may connect."""

    def review(self, model: Any) -> Future[Admission]:
        """Start to verify a controller's declared model, which is None if it declared none. This must not block."""

    def can_apply(self, feedthrough: tuple[float, ...]) -> bool: ...


@dataclass(eq=False)
class Session:
    """A controller that has finished the handshake. `peer` is its address on the socket."""

    peer: Peer
    number: int
    name: str
    feedthrough: tuple[float, ...]
    """One value for each of the rig's actuators."""
    admission: Admission
    tunable: bool
    slots: Slots
    takes_blocks: bool = False
    """Whether the controller understands a `tune` that has feedback blocks."""


@dataclass
class _Applicant:
    peer: Peer
    frame: bytes
    hello: Hello
    slots: Slots
    review: Future[Admission]
    first_number: int
    number: int | None = None
    welcomed_at: int = 0


class Handshake:
    """The plant's side of the handshake, from a controller's `hello` to its `ready`, for one controller at a time."""

    def __init__(
        self,
        transport: Transport,
        policy: AdmissionPolicy,
        channels: Channels,
        config: Config,
        lockstep: bool,
        log: Callable[[str], None],
    ) -> None:
        self._transport = transport
        self._policy = policy
        self._channels = channels
        self._log = log
        service, loop = config.service, require_loop(config)
        self._implicit = loop.coupling == "implicit"
        self._welcome = partial(welcome_fields, channels=channels, config=config, lockstep=lockstep)
        # The plant notices within this time that its present controller has died.
        self._retry_for = service.lockstep_timeout
        if not lockstep:
            self._retry_for = service.timeout + (loop.delay_ticks + 3) * loop.time_step / service.speed
        self._first_number = random_session()
        self._next_number = self._first_number
        self._applicant: _Applicant | None = None
        self._last_refusal: tuple[Peer, str] | None = None
        self._logged: set[str] = set()
        self.refusals = 0

    @property
    def reviewing(self) -> bool:
        return self._applicant is not None and self._applicant.number is None

    @property
    def reviewed(self) -> bool:
        """Whether the plant has decided to admit or refuse the sender of a `hello`, but has not replied yet."""
        return self._applicant is not None and self.reviewing and self._applicant.review.done()

    def hello(self, peer: Peer, frame: bytes, details: dict[Any, Any], holder: Session | None) -> None:
        """Start a handshake with `peer`, which has sent a `hello`.

        `holder` is the present session, if there is one. If that session belongs to another peer, refuse `peer`.
        """
        try:
            hello = read_hello(details)
            slots = slots_for(hello.protocol, self._channels)
        except SlipError as slip:
            if slip.code != "protocol":
                raise
            self.refuse(peer, slip.code, str(slip))
            raise MalformedError(slip.cause) from None
        previous = self._applicant
        if holder and holder.peer != peer:
            self.refuse(peer, "busy", f"the plant has a controller already: {holder.name}")
        elif previous and previous.peer != peer and self._keeps_others_out(previous):
            self.refuse(peer, "busy", f"the plant is shaking hands with another controller: {previous.hello.name}")
        elif not (previous and previous.peer == peer and self.reviewing and previous.frame == frame):
            if previous:
                previous.review.cancel()
            for ignored in hello.ignored:
                self._log_once(f"ignored a key: {ignored}", ignored.cause)
            first = previous.first_number if previous and previous.peer == peer else self._next_number
            self._applicant = _Applicant(peer, frame, hello, slots, self._policy.review(hello.model), first)

    def _log_once(self, line: str, cause: str) -> None:
        if cause not in self._logged:
            self._logged.add(cause)
            self._log(line)

    def _keeps_others_out(self, applicant: _Applicant) -> bool:
        return applicant.number is None or self._transport.now() - applicant.welcomed_at < _CLAIM_NS

    def conclude_review(self) -> Peer | None:
        """If the plant has decided whether to admit the sender of a `hello`, send the `welcome` or the refusal.

        Return the peer that was welcomed, or None.
        """
        applicant = self._applicant
        if not (applicant and self.reviewed):
            return None
        if refusal := self._refusal(applicant):
            self._applicant = None
            self.refuse(applicant.peer, *refusal)
            return None
        if self._next_number not in SESSIONS:
            self._first_number = self._next_number = applicant.first_number = SESSIONS.start
        applicant.number = self._next_number
        applicant.welcomed_at = self._transport.now()
        self._next_number += 1
        welcome = {**self._welcome(applicant.slots), "session": applicant.number}
        if not self._transport.send(applicant.peer, encode("welcome", welcome)):
            self._applicant = None
        return applicant.peer

    def _refusal(self, applicant: _Applicant) -> tuple[str, str] | None:
        """Return the code and the message with which to refuse a reviewed applicant, or None to admit it."""
        admission = applicant.review.result()
        try:
            check_order(applicant.slots, admission.law.driven if admission.law else (), self._channels)
        except SlipError as slip:
            return slip.code, str(slip)
        return admission.refusal

    def ready(self, peer: Peer, number: int, details: dict[Any, Any]) -> Session | None:
        """Finish the handshake, and return the session. Return None if the ready answers an outdated welcome."""
        applicant = self._applicant
        if not (applicant and applicant.peer == peer and applicant.first_number <= number < self._next_number):
            self.check_session(peer, "ready", number)
            raise MalformedError("a ready message does not belong to any handshake in progress")
        if number != applicant.number:
            return None
        feedthrough = self._feedthrough(applicant, details)
        self._applicant = None
        admission = applicant.review.result()
        hello, law = applicant.hello, admission.law
        takes_blocks = hello.tunable_feedback or bool(law and law.feedback.blocks)
        return Session(
            peer, number, hello.name, feedthrough, admission, hello.tunable and bool(law), applicant.slots, takes_blocks
        )

    def _feedthrough(self, applicant: _Applicant, details: dict[Any, Any]) -> tuple[float, ...]:
        if not self._implicit:
            return (0.0,) * len(self._channels.actuators)
        try:
            feedthrough = read_feedthrough(details, applicant.slots, self._channels)
            if not self._policy.can_apply(feedthrough):
                raise SlipError("the ready's feedthrough makes the implicit step singular")
        except SlipError as slip:
            self.refuse(applicant.peer, "feedthrough", str(slip))
            raise MalformedError(slip.cause) from None
        return feedthrough

    def check_session(self, peer: Peer, kind: str, number: int) -> None:
        """Raise a SlipError if a message outside any session shows that its sender has skipped part of the handshake.

        Any other such message may be left over from an earlier session or an earlier plant. That is harmless, and it
        gets no error, because a controller may take every error as fatal.
        """
        applicant = self._applicant
        welcomed = applicant.number if applicant and applicant.peer == peer else None
        if number == welcomed:
            raise SlipError(f'a {kind} came before the ready; answer the welcome with ["ready", session, {{}}] first')
        if welcomed is not None and kind == "ready" and not self._first_number <= number < self._next_number:
            raise SlipError("the ready's session must be the session of the welcome", str(number), kind)
        if number < SESSIONS.start:
            cause = f"say hello and wait for the welcome: the {kind}'s session must be the session of that welcome"
            raise SlipError(cause, str(number), kind)

    def withdraw(self, peer: Peer, number: int) -> bool:
        """Cancel the handshake of a controller that sends `bye` after the `welcome` and before its `ready`.

        Return False if `peer` has no such handshake with the session `number`.
        """
        applicant = self._applicant
        if not (applicant and (applicant.peer, applicant.number) == (peer, number)):
            return False
        self._applicant = None
        return True

    def refuse(self, peer: Peer, code: str, message: str) -> None:
        details: dict[str, Any] = {"code": code, "message": message}
        if code == "busy":
            details["retry_for"] = self._retry_for
        self._transport.send(peer, encode("error", details))
        if self._last_refusal != (peer, code):  # one that keeps asking is reported once
            self._last_refusal = peer, code
            self.refusals += 1
            self._log(f"refused a controller ({code}): {message}")
