"""A Python object as the controller, behind the same messages as one across the wire."""

import time
from collections import deque
from typing import Any, Protocol

import msgpack

from hil.errors import HilError, NotVerifiedError
from hil.link.messages import PROTOCOL, encode
from hil.link.transport.base import Peer
from hil.numerics.arrays import Pair

_PEER = b"local"


class Local(Protocol):
    """A controller that a LocalLink can call."""

    hello: dict[str, Any]

    def start(self, welcome: dict[str, Any]) -> Pair | None:
        """Returns the feedthrough."""

    def answer(self, tick: int, charges: Pair, elapsed: int) -> Pair: ...

    def tune(self, tuning: dict[str, Any]) -> None: ...


class LocalLink:
    """The controller answers inside `send`. It is shown each tick once, and none that was overtaken."""

    now = staticmethod(time.monotonic_ns)

    def __init__(self, controller: Local) -> None:
        self._controller, self._tick = controller, -1
        self._frames = deque([encode("hello", {"protocol": PROTOCOL, **controller.hello})])

    def receive(self, deadline: int) -> tuple[Peer, bytes] | None:
        if self._frames:
            return _PEER, self._frames.popleft()
        if (left := deadline - self.now()) > 0:
            time.sleep(left / 1e9)
        return None

    def send(self, peer: Peer, frame: bytes) -> bool:
        kind, *items = msgpack.unpackb(frame)
        if kind == "sense" and (tick := items[1]) > self._tick:
            elapsed, self._tick = 1 if self._tick < 0 else tick - self._tick, tick
            volts = self._controller.answer(tick, (items[2], items[3]), elapsed)
            self._frames.append(encode("drive", items[0], tick, *volts))
        elif kind == "welcome":
            self._frames.append(encode("ready", items[0]["session"], {"feedthrough": self._controller.start(items[0])}))
        elif kind == "tune":
            self._controller.tune(items[1])
        elif kind == "error":
            raise (NotVerifiedError if items[0]["code"] == "not-spr" else HilError)(items[0]["message"])
        return True

    def send_last(self, peer: Peer, frame: bytes) -> None:
        """The controller ends with the run, and needs no bye."""
