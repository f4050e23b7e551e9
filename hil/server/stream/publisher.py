"""The telemetry socket. It is a ZeroMQ XPUB, which is a PUB socket that also reports new subscriptions."""

from collections import deque

import msgpack
import zmq

from hil.errors import InputError
from hil.link.samples import SampleCodec
from hil.link.transport import sockets
from hil.link.transport.keys import ServerAuth
from hil.numerics.arrays import Floats
from hil.telemetry.payloads import Event, Payload, RunInfo

_TOPICS = (b"samples", b"shape", b"stats", b"events", b"info")
_RECENT_EVENTS = 100
_BATCH_ROWS = 512
_MOST_BATCHES_QUEUED = 1000  # for each subscriber; a subscriber that is further behind loses messages
_LINGER_MS = 1000


class Publisher:
    """Publishes a run's telemetry on a socket. A topic is encoded only if someone has subscribed to it."""

    def __init__(self, endpoint: str, or_any_port: bool, server_auth: ServerAuth, info: RunInfo) -> None:
        self._socket: sockets.Socket = zmq.Context().socket(zmq.XPUB)
        self._socket.setsockopt(zmq.XPUB_VERBOSE, 1)
        self._socket.setsockopt(zmq.SNDHWM, _MOST_BATCHES_QUEUED)
        self._socket.setsockopt(zmq.MAXMSGSIZE, 1024)
        try:
            self.endpoint = sockets.bind(self._socket, endpoint, "--telemetry", or_any_port, server_auth)
        except InputError:
            sockets.close(self._socket, 0)
            raise
        self._info = info
        self._codec = SampleCodec(info["columns"])
        self._recent: deque[Event] = deque(maxlen=_RECENT_EVENTS)
        self._wanted: set[bytes] = set()

    def add(self, rows: Floats) -> None:
        if self._wants(b"samples"):
            for first in range(0, len(rows), _BATCH_ROWS):
                self._socket.send_multipart([b"samples", self._codec.encode(rows[first : first + _BATCH_ROWS])])

    def add_message(self, topic: str, payload: Payload) -> None:
        """Publish a message. An event is also kept for subscribers that come later."""
        if self._wants(topic.encode()):
            self._send(topic, payload)
        if topic == "events":
            self._recent.append(payload)

    def keep_current(self) -> None:
        """Read new subscriptions, and publish the run's description if one of them includes `info`."""
        asked = False
        for _ in range(1000):
            if not self._socket.poll(0):
                break
            message = self._socket.recv()
            if message[:1] == b"\x01" and any(topic.startswith(message[1:]) for topic in _TOPICS):
                self._wanted.add(message[1:])
                asked |= b"info".startswith(message[1:])
            elif message[:1] == b"\x00":
                self._wanted.discard(message[1:])
        if asked:
            self._send("info", {**self._info, "events": list(self._recent)})

    def close(self) -> None:
        sockets.close(self._socket, _LINGER_MS, self.endpoint)

    def _wants(self, topic: bytes) -> bool:
        self.keep_current()
        return any(map(topic.startswith, self._wanted))

    def _send(self, topic: str, payload: object) -> None:
        self._socket.send_multipart([topic.encode(), msgpack.packb(payload)])
