"""The config's controller in the plant's own process: a link with nothing across it.

It shakes hands as any controller does. Its answers are those of the law with which the plant follows its model.
"""

import time
from collections import deque
from collections.abc import Callable

import msgpack

from hil.config.controller import Controller
from hil.errors import HilError, NotVerifiedError
from hil.link.messages import PROTOCOL, encode
from hil.link.transport.base import ConnectionKind, Leftover, Link, Loan, Peer
from hil.numerics.arrays import Pair

_AWAKE_NS = 5_000_000


class InProcess(Link):
    name, in_process = "in-process", True

    def __init__(self) -> None:
        super().__init__()
        self.awake_ns = _AWAKE_NS
        self._frames: deque[bytes] = deque()

    def join(self, controller: Controller, feedthrough: Pair, answer: Callable[[], Pair]) -> None:
        self._feedthrough, self._answer = feedthrough, answer
        model = controller.model_dump(exclude_none=True)
        self._frames.append(
            encode("hello", {"protocol": PROTOCOL, "name": "piezo-hil", "model": model, "tunable": True})
        )

    def close(self) -> None:
        self._frames.clear()

    def receive(self, deadline: int) -> tuple[Peer, bytes] | None:
        if self._frames:
            return b"", self._frames.popleft()
        while (now := self.now()) < deadline:
            if sleep := self._may_sleep(now, deadline):
                time.sleep(sleep)
        return None

    def send(self, peer: Peer, frame: bytes) -> bool:
        kind, *items = msgpack.unpackb(frame)
        if kind == "sense":
            self._busy_at = self.now()
            self._frames.append(encode("drive", *items[:2], *self._answer()))
        elif kind == "welcome":
            self._frames.append(encode("ready", items[0]["session"], {"feedthrough": self._feedthrough}))
        elif kind == "error":
            raise (NotVerifiedError if items[0]["code"] == "not-spr" else HilError)(items[0]["message"])
        return True

    def lend(self, peer: Peer) -> Loan | None:
        return None if self._frames else Loan(ConnectionKind.IN_PROCESS, 0, -1)

    def take_back(self, peer: Peer, left: Leftover) -> None:
        """Nothing is ever left over."""
