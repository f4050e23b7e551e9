"""The direct link, on which the tick's own thread polls a plain socket and speaks ZeroMQ's wire protocol, ZMTP.

This avoids the I/O thread through which libzmq passes every message.
"""

import errno
import itertools
import socket
from collections import deque
from contextlib import suppress

from hil.errors import HilError
from hil.link.transport.base import PARTING_NS, ConnectionKind, Leftover, Link, Loan, Peer, is_hello
from hil.link.transport.endpoints import (
    KEEPALIVE,
    STALL_MS,
    check_endpoint,
    listening_socket,
    release_file,
    socket_address,
)
from hil.link.transport.keys import NO_SERVER_AUTH, ServerAuth
from hil.link.transport.waiting import wait_for
from hil.link.transport.zmtp import MechanismError, ProtocolError, Stream

_AWAKE_NS = 20_000_000
_TCP_OPTIONS = ("TCP_NODELAY", "TCP_KEEPIDLE", "TCP_KEEPINTVL", "TCP_KEEPCNT", "TCP_USER_TIMEOUT")
_READ_BYTES = 1 << 14
_MOST_CONNECTIONS = 64
_REDIAL_NS, _HANDSHAKE_NS = 100_000_000, 5_000_000_000


class _Connection:
    def __init__(self, plain: socket.socket, socket_type: bytes) -> None:
        plain.setblocking(False)
        if plain.family != socket.AF_UNIX:
            plain.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name, value in zip(_TCP_OPTIONS, (1, *KEEPALIVE, STALL_MS * (socket_type == b"DEALER")), strict=True):
                if hasattr(socket, name):
                    plain.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        self.socket = plain
        self.stream = Stream(socket_type)
        self.peer: Peer | None = None

    def flush(self) -> bool:
        """Send as many waiting bytes as possible.

        Return False if the peer has gone; its last bytes can still be read.
        """
        unsent = self.stream.unsent
        try:
            del unsent[: self.socket.send(unsent) if unsent else 0]
        except BlockingIOError:
            pass
        except OSError:
            unsent.clear()
            return False
        return True


class _Direct(Link):
    name = "direct"

    def __init__(self) -> None:
        super().__init__()
        self.awake_ns = _AWAKE_NS
        self._connections: dict[int, _Connection] = {}
        self._peers: dict[Peer, _Connection] = {}
        self._unread: deque[_Connection] = deque()  # they take turns, so that a flood from one holds up no other

    def close(self) -> None:
        for connection in list(self._connections.values()):
            connection.flush()
            self._drop(connection)

    def send(self, peer: Peer, frame: bytes) -> bool:
        if connection := self._peers.get(peer):
            connection.stream.put(frame)
            self._busy_at = self.now()
        return connection is not None and connection.flush()

    def receive(self, deadline: int) -> tuple[Peer, bytes] | None:
        sleep = 0.0
        while True:
            called_away = self._poll(sleep)
            for _ in range(len(self._unread)):
                if received := self._take(self._unread.popleft()):
                    return received
            now = self.now()
            if called_away or now >= deadline:
                return None
            sleep = self._may_sleep(now, deadline)
            self._give_way(now)

    def lend(self, peer: Peer) -> Loan | None:
        connection = self._peers.get(peer)
        if connection and connection.stream.between_messages and not self._unread:
            return Loan(ConnectionKind.DIRECT, connection.socket.fileno(), connection.socket.fileno())
        return None

    def take_back(self, peer: Peer, left: Leftover) -> None:
        connection = self._peers[peer]
        self._busy_at = self.now()
        connection.stream.unsent += left.unsent
        if left.unread:
            connection.stream.unread += left.unread
            self._unread.append(connection)

    def _poll(self, seconds: float) -> bool:
        """Send and receive on every connection that is ready. Return whether the watched descriptor is readable."""
        connections = self._connections
        waiting = [descriptor for descriptor, one in connections.items() if one.stream.unsent]
        readable, writable = wait_for([*connections, *self._watched], waiting, seconds)
        for descriptor in writable:
            connections[descriptor].flush()
        for descriptor in readable:
            if (found := connections.get(descriptor)) and found not in self._unread:
                self._read(found)
        return any(descriptor in readable for descriptor in self._watched)

    def _read(self, connection: _Connection) -> None:
        with suppress(OSError):
            if data := connection.socket.recv(_READ_BYTES):
                connection.stream.unread += data
                self._unread.append(connection)
                return
        self._drop(connection)

    def _take(self, connection: _Connection) -> tuple[Peer, bytes] | None:
        try:
            frame = connection.stream.take()
            if connection.peer is None and connection.stream.identity is not None:
                if (peer := self._name(connection.stream.identity)) in self._peers:
                    raise ProtocolError("another connection has that identity")
                connection.peer = peer
                self._peers[peer] = connection
        except ProtocolError as error:
            self._drop(connection)
            if isinstance(error, MechanismError) and not self.endpoint:
                raise HilError("the plant wants keys; give --key and --server-key, and leave --link out") from None
            return None
        connection.flush()
        if frame is None or connection.peer is None:
            return None
        if connection.stream.unread:
            self._unread.append(connection)
        return connection.peer, frame

    def _name(self, identity: bytes) -> Peer:
        return b""

    def _drop(self, connection: _Connection) -> None:
        del self._connections[connection.socket.fileno()]
        connection.socket.close()
        if connection.peer is not None:
            del self._peers[connection.peer]
        if connection in self._unread:
            self._unread.remove(connection)


class DirectRouter(_Direct):
    """The plant's end of the direct link."""

    def __init__(self, endpoint: str, server_auth: ServerAuth = NO_SERVER_AUTH) -> None:
        super().__init__()
        check_endpoint(endpoint, binding=True)
        server_auth.check_reach(endpoint)
        self._listener, self.endpoint = listening_socket(endpoint, "--endpoint")
        self.watch(self._listener.fileno())
        self._numbers = itertools.count()
        self._parting: Peer | None = None

    def send_last(self, peer: Peer, frame: bytes) -> None:
        self._parting = peer if self.send(peer, frame) else None

    def close(self) -> None:
        """Close the link, after giving the last controller time to read its `bye`."""
        until = self.now() + PARTING_NS
        while self._parting in self._peers and self.now() < until:
            if (received := self.receive(self.now() + 1_000_000)) and is_hello(received[1]):
                break
        super().close()
        self._listener.close()
        release_file(self.endpoint)

    def _poll(self, seconds: float) -> bool:
        if super()._poll(seconds):
            with suppress(OSError):
                newcomer = _Connection(self._listener.accept()[0], b"ROUTER")
                self._connections[newcomer.socket.fileno()] = newcomer
                if len(self._connections) > _MOST_CONNECTIONS:  # the oldest that has not shaken hands, or itself
                    self._drop(next(one for one in self._connections.values() if one.peer is None))
        return False

    def _name(self, identity: bytes) -> Peer:
        return identity or b"\0" + next(self._numbers).to_bytes(8)


class DirectDealer(_Direct):
    """The controller's end of the direct link. Its only peer is the plant, whose name is empty."""

    def __init__(self, endpoint: str) -> None:
        super().__init__()
        check_endpoint(endpoint, binding=False)
        self._target = endpoint
        self._dialled = -_REDIAL_NS
        self._dial()

    def _poll(self, seconds: float) -> bool:
        if not self._peers:
            waited = self.now() - self._dialled
            if waited > _HANDSHAKE_NS:
                super().close()
            if waited > _REDIAL_NS and not self._connections:
                self._dial()
            seconds = min(seconds, _REDIAL_NS / 1e9)
        return super()._poll(seconds)

    def _dial(self) -> None:
        self._dialled = self.now()
        with suppress(OSError):  # a container's name, for one, appears only when it starts
            family, address = socket_address(self._target)
            connection = _Connection(socket.socket(family), b"DEALER")
            self._connections[connection.socket.fileno()] = connection
            if connection.socket.connect_ex(address) not in (0, errno.EINPROGRESS):
                self._drop(connection)
