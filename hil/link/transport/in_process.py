"""Links to a controller that is a Python object in the same process. The two ends exchange the protocol's messages."""

import time
from collections import deque

from hil.errors import HilError, NotVerifiedError
from hil.link.client import Client, RefusedError
from hil.link.responder import ControllerSession, Responder
from hil.link.transport.base import ConnectionKind, Leftover, Link, Loan, Peer

_AWAKE_NS = 5_000_000


class _FarEnd:
    """The controller's end of an in-process link. Its messages wait in `frames` until the plant reads them."""

    now = staticmethod(time.monotonic_ns)

    def __init__(self) -> None:
        self.frames: deque[bytes] = deque()

    def receive(self, deadline: int) -> None:
        """Return nothing, because the plant's end hands each frame straight to the controller."""

    def send(self, peer: Peer, frame: bytes) -> bool:
        self.frames.append(frame)
        return True

    def send_last(self, peer: Peer, frame: bytes) -> None:
        self.send(peer, frame)


class LocalLink(Link):
    """The plant's end of a link to a Responder, which answers inside `send`."""

    name = "in-process"

    def __init__(self, responder: Responder | None = None) -> None:
        super().__init__()
        self._far_end = _FarEnd()
        if responder:
            self.join(responder)

    def join(self, responder: Responder) -> None:
        """Connect the controller, which says hello once."""
        self._session = ControllerSession(Client(self._far_end, lambda line: None, retry=False), responder)
        self._session.client.next_event()

    def close(self) -> None:
        self._far_end.frames.clear()

    def receive(self, deadline: int) -> tuple[Peer, bytes] | None:
        if self._far_end.frames:
            return b"", self._far_end.frames.popleft()
        while (now := self.now()) < deadline:
            if sleep := self._may_sleep(now, deadline):
                time.sleep(sleep)
        return None

    def send(self, peer: Peer, frame: bytes) -> bool:
        self._busy_at = self.now()
        try:
            self._session.respond(self._session.client.read(frame))
        except RefusedError as refusal:
            raise (NotVerifiedError if refusal.code in ("not-spr", "not-proved") else HilError)(
                refusal.reason
            ) from None
        return True

    def lend(self, peer: Peer) -> Loan | None:
        return None

    def take_back(self, peer: Peer, left: Leftover) -> None:
        """Do nothing, because no message is ever half read or half sent."""


class InProcess(LocalLink):
    """`--link in-process`. The controller is the rig's own law, so the compiled loop needs no messages."""

    in_process = True

    def __init__(self) -> None:
        super().__init__()
        self.awake_ns = _AWAKE_NS

    def lend(self, peer: Peer) -> Loan | None:
        return None if self._far_end.frames else Loan(ConnectionKind.IN_PROCESS, 0, -1)
