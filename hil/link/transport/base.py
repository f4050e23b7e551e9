"""The interface that every link gives to the plant and to a controller."""

import os
import time
from abc import ABC, abstractmethod
from enum import IntEnum
from typing import NamedTuple, Protocol, Self

Peer = bytes

SPIN_NS = 150_000
"""A sleep overshoots by about this much, so the end of a wait is polled."""
PARTING_NS = 2_000_000_000
PREEMPTED_NS = 1_000_000
PREEMPTED_AGAIN_NS = 200_000
PREEMPTIONS = 3
WARY_NS = 100_000_000
"""The rule by which a link notices a busy process on its core.

Beside such a process, each yield loses the core for a whole time slice, while a sleeping thread would be woken at once.
After PREEMPTIONS such losses in quick succession, a link therefore sleeps instead of polling, for WARY_NS. A hypervisor
also takes the core, but less often, and then polling is still the better choice.
"""

_yield_core = getattr(os, "sched_yield", lambda: None)  # to an I/O thread, or to the other end on this core


class Transport(Protocol):
    """A socket, and the clock that its deadlines refer to. Nothing in it blocks past a deadline."""

    def now(self) -> int:
        """Return the monotonic time in nanoseconds."""

    def receive(self, deadline: int) -> tuple[Peer, bytes] | None:
        """Return the next frame with its sender, or None if no frame comes by `deadline`."""

    def send(self, peer: Peer, frame: bytes) -> bool:
        """Send the frame, or drop it if the socket is full. Return False if the peer is not connected."""

    def send_last(self, peer: Peer, frame: bytes) -> None:
        """Send a frame that the peer must be given time to read before the socket closes."""


class ConnectionKind(IntEnum):
    """The sort of connection that a link has lent to compiled code."""

    IN_PROCESS, DIRECT, ROUTER, DEALER = range(4)


class Loan(NamedTuple):
    """A connection that a link has lent to compiled code."""

    kind: ConnectionKind
    handle: int
    """A descriptor, or the address of libzmq's socket."""
    descriptor: int
    """The descriptor that becomes readable when a message may have come."""


class Leftover(NamedTuple):
    """The bytes that compiled code had not finished sending or handling when it gave a connection back."""

    unsent: bytes
    unread: bytes | None
    sender: Peer


class Link(ABC):
    """A transport that uses the real clock. Compiled code can borrow its connection to send and receive directly."""

    now = staticmethod(time.monotonic_ns)
    name: str
    in_process = False

    def __init__(self) -> None:
        self.endpoint = ""
        """The endpoint that the link listens on, or an empty string."""
        self.spin_ns = SPIN_NS
        self.awake_ns = 0
        """The link polls instead of sleeping for `spin_ns` before a deadline, and for `awake_ns` after a send."""
        self.threads: set[int] = set()
        """The operating system's ids of the I/O threads that carry this link's messages."""
        self._watched: list[int] = []
        self._busy_at = self._preempted_at = self._preemptions = self._wary_until = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def poll_briefly(self) -> None:
        """After each send, poll for only a short time before sleeping.

        This is needed because Linux throttles a real-time thread that never sleeps.
        """
        self.awake_ns = min(self.awake_ns, SPIN_NS)

    def _may_sleep(self, now: int, deadline: int) -> float:
        """Return the seconds for which a wait may sleep now. 0 means that it must poll."""
        awake = now - self._busy_at <= self.awake_ns and now >= self._wary_until
        return 0.0 if awake else max(deadline - now - self.spin_ns, 0) / 1e9

    def _give_way(self, now: int) -> None:
        _yield_core()
        if (after := self.now()) - now > PREEMPTED_NS:
            self._preemptions = self._preemptions + 1 if now - self._preempted_at < PREEMPTED_AGAIN_NS else 1
            self._preempted_at = after
            self._wary_until = after + WARY_NS * (self._preemptions >= PREEMPTIONS)

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def receive(self, deadline: int) -> tuple[Peer, bytes] | None: ...

    @abstractmethod
    def send(self, peer: Peer, frame: bytes) -> bool: ...

    def send_last(self, peer: Peer, frame: bytes) -> None:
        self.send(peer, frame)

    def watch(self, descriptor: int | None) -> None:
        """End each wait early when `descriptor` is readable. On a controller's link, `receive` then returns None."""
        self._watched = [] if descriptor is None else [descriptor]

    @abstractmethod
    def lend(self, peer: Peer) -> Loan | None:
        """Lend the connection to compiled code, or return None while a message is half read or half sent.

        After a loan, call no other method until compiled code has finished and any leftover has gone to `take_back`.
        """

    @abstractmethod
    def take_back(self, peer: Peer, left: Leftover) -> None: ...


def is_hello(frame: bytes) -> bool:
    return b"hello" in frame[:8]
