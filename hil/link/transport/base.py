"""What the sessions need of a socket, whichever link carries them."""

import os
import time
from abc import ABC, abstractmethod
from enum import IntEnum
from typing import NamedTuple, Protocol, Self

Peer = bytes

SPIN_NS = 150_000
"""A sleep overshoots by about this much, so the end of a wait is polled."""
PARTING_NS = 2_000_000_000
ROBBED_NS, ROBBED_AGAIN_NS, ROBBERIES, WARY_NS = 1_000_000, 200_000, 3, 100_000_000
"""Beside a busy process, each yield loses the core for a whole time slice, where a sleeper would be woken at once.

So after a few such losses with hardly any time between them, a link sleeps for a while wherever it would have polled
after a send. A hypervisor takes the core as well, but then leaves it for longer, and is slow to wake a sleeper.
"""

_yield_core = getattr(os, "sched_yield", lambda: None)  # to an I/O thread, or to the other end on this core


class Transport(Protocol):
    """A socket, and the clock that its deadlines refer to. Nothing in it blocks past a deadline."""

    def now(self) -> int:
        """Monotonic time in nanoseconds."""

    def receive(self, deadline: int) -> tuple[Peer, bytes] | None:
        """The next frame and its sender, or None if there is none by `deadline`."""

    def send(self, peer: Peer, frame: bytes) -> bool:
        """Send or drop the frame. Returns False if the peer is not connected."""

    def send_last(self, peer: Peer, frame: bytes) -> None:
        """Send a frame that the peer must be given time to read before the socket closes."""


class ConnectionKind(IntEnum):
    IN_PROCESS, DIRECT, ROUTER, DEALER = range(4)


class Loan(NamedTuple):
    """A connection, as compiled code takes it."""

    kind: ConnectionKind
    handle: int
    """A descriptor, or the address of libzmq's socket."""
    descriptor: int
    """What to sleep on."""


class Leftover(NamedTuple):
    """What compiled code had begun on."""

    unsent: bytes
    unread: bytes | None
    sender: Peer


class Link(ABC):
    """A transport on the real clock, which can lend its connection to the compiled loop."""

    now = staticmethod(time.monotonic_ns)
    name: str
    in_process = False

    def __init__(self) -> None:
        self.endpoint = ""
        """Where it listens, if it does."""
        self.spin_ns, self.awake_ns = SPIN_NS, 0
        """It polls, where it might sleep, for so long before a deadline and after a send."""
        self.threads: set[int] = set()
        """The system's ids of any that carry its messages."""
        self._watched: list[int] = []
        self._busy_at = self._robbed_at = self._robberies = self._wary_until = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def poll_briefly(self) -> None:
        """Sleep soon after each send, because Linux throttles a real-time thread that never sleeps."""
        self.awake_ns = min(self.awake_ns, SPIN_NS)

    def _may_sleep(self, now: int, deadline: int) -> float:
        """For how many seconds."""
        awake = now - self._busy_at <= self.awake_ns and now >= self._wary_until
        return 0.0 if awake else max(deadline - now - self.spin_ns, 0) / 1e9

    def _give_way(self, now: int) -> None:
        _yield_core()
        if (after := self.now()) - now > ROBBED_NS:
            self._robberies = self._robberies + 1 if now - self._robbed_at < ROBBED_AGAIN_NS else 1
            self._robbed_at, self._wary_until = after, after + WARY_NS * (self._robberies >= ROBBERIES)

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def receive(self, deadline: int) -> tuple[Peer, bytes] | None: ...

    @abstractmethod
    def send(self, peer: Peer, frame: bytes) -> bool: ...

    def send_last(self, peer: Peer, frame: bytes) -> None:
        self.send(peer, frame)

    def watch(self, descriptor: int | None) -> None:
        """End each wait early when `descriptor` is readable. A controller's `receive` then gives up."""
        self._watched = [] if descriptor is None else [descriptor]

    @abstractmethod
    def lend(self, peer: Peer) -> Loan | None:
        """None while a message is half read or half sent. Nothing else may be called until `take_back`."""

    @abstractmethod
    def take_back(self, peer: Peer, left: Leftover) -> None: ...


def is_hello(frame: bytes) -> bool:
    return b"hello" in frame[:8]
