"""The default link: frames over libzmq, with deadlines finer than its millisecond poll."""

import zmq

from hil.errors import InputError
from hil.host.realtime import thread_ids
from hil.link.messages import MAX_FRAME_BYTES
from hil.link.transport import sockets
from hil.link.transport.base import PARTING_NS, ConnectionKind, Leftover, Link, Loan, Peer, is_hello
from hil.link.transport.endpoints import STALL_MS
from hil.link.transport.envelope import MOST_ENVELOPE_FRAMES, Enveloped, several_frames
from hil.link.transport.keys import NO_CLIENT_AUTH, NO_SERVER_AUTH, ClientAuth, ServerAuth
from hil.link.transport.waiting import wait_for

_AWAKE_NS = 300_000  # longer than a round trip, so that no core falls idle in one and has to be woken
_MOST_QUEUED = 100  # from each peer; the rest wait in its own socket
_FAREWELL_MS, _PARTING_POLL_MS = 500, 10
_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)
_DONTWAIT, _MORE = int(zmq.DONTWAIT), int(zmq.SNDMORE | zmq.DONTWAIT)


class _Socket(Link):
    name = "libzmq"

    def __init__(self, kind: ConnectionKind) -> None:
        super().__init__()
        before = thread_ids()
        self._socket: sockets.Socket = zmq.Context().socket(getattr(zmq, kind.name))
        self.threads = thread_ids() - before
        self.awake_ns = _AWAKE_NS
        self._loan = Loan(kind, self._socket.underlying, self._socket.fileno())
        self._handed_back: tuple[Peer, bytes] | None = None

    def close(self) -> None:
        sockets.close(self._socket, _FAREWELL_MS, self.endpoint)

    def receive(self, deadline: int) -> tuple[Peer, bytes] | None:
        received = self._handed_back
        self._handed_back = None
        if received is None and self._wait(deadline):
            received = self._socket.recv() if self._loan.kind is ConnectionKind.ROUTER else b"", self._only_frame()
        return received

    def lend(self, peer: Peer) -> Loan | None:
        return None if self._handed_back else self._loan

    def take_back(self, peer: Peer, left: Leftover) -> None:
        if left.unread is None:
            self._handed_back = None
        elif left.sender == peer:
            self._handed_back = left.sender, left.unread
        else:  # compiled code reads only the name of another peer, and leaves its message in the socket
            self._handed_back = left.sender, self._only_frame()

    def _wait(self, deadline: int) -> bool:
        # The descriptor is edge-triggered, and says only that EVENTS is worth reading again.
        while not self._socket.get(_EVENTS) & _POLLIN:  # type: ignore[operator]
            if (now := self.now()) >= deadline:
                return False
            if sleep := self._may_sleep(now, deadline):
                readable = wait_for([self._loan.descriptor, *self._watched], (), sleep)[0]
                if any(descriptor in readable for descriptor in self._watched):
                    return False
            else:
                self._give_way(now)
        return True

    def _only_frame(self) -> bytes:
        """Read the rest of a message, and return its only frame. If it has several frames, return an Unusable."""
        frame = self._socket.recv()
        leading: list[bytes] = []
        while self._socket.get(zmq.RCVMORE):
            if len(leading) < MOST_ENVELOPE_FRAMES:
                leading.append(frame)
            frame = self._socket.recv()
        return several_frames(leading) if leading else frame


class Router(_Socket):
    """The plant's end of the libzmq link."""

    def __init__(self, endpoint: str, server_auth: ServerAuth = NO_SERVER_AUTH) -> None:
        super().__init__(ConnectionKind.ROUTER)
        self._socket.setsockopt(zmq.ROUTER_MANDATORY, 1)  # tells us when a peer has gone
        self._socket.setsockopt(zmq.MAXMSGSIZE, MAX_FRAME_BYTES)
        self._socket.setsockopt(zmq.RCVHWM, _MOST_QUEUED)
        self._hang_ups: sockets.Socket | None = None
        self._parting_until = 0
        try:
            self.endpoint = sockets.bind(self._socket, endpoint, "--endpoint", server_auth=server_auth)
        except InputError:
            self.close()
            raise

    def send(self, peer: Peer, frame: bytes) -> bool:
        self._busy_at = self.now()
        try:
            self._socket.send(peer, _MORE)
            if isinstance(frame, Enveloped):
                for part in frame.envelope:
                    self._socket.send(part, _MORE)
            self._socket.send(frame, _DONTWAIT)
        except zmq.ZMQError as error:
            return error.errno != zmq.EHOSTUNREACH
        return True

    def send_last(self, peer: Peer, frame: bytes) -> None:
        self._hang_ups = self._hang_ups or self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        if self.send(peer, frame):
            self._parting_until = self.now() + PARTING_NS

    def has_hung_up(self) -> bool:
        """Say whether a peer has closed its connection since `send_last`."""
        return self._hang_ups is not None and bool(self._hang_ups.poll(0))

    def close(self) -> None:
        """Close the socket after the last controller has disconnected or said hello again.

        A peer with ZMQ_IMMEDIATE loses its unread messages when the connection closes, and the bye may be among them.
        """
        if self._hang_ups is not None:
            while self.now() < self._parting_until:
                received = self.receive(0)
                if is_hello(received[1]) if received else self._hang_ups.poll(_PARTING_POLL_MS):
                    break
            self._socket.disable_monitor()
            self._hang_ups.close(0)
            self._hang_ups = None
        super().close()


class Dealer(_Socket):
    """The controller's end of the libzmq link. Its only peer is the plant, whose name is empty."""

    def __init__(self, endpoint: str, client_auth: ClientAuth = NO_CLIENT_AUTH) -> None:
        super().__init__(ConnectionKind.DEALER)
        self.spin_ns = 0
        self._socket.tcp_maxrt = self._socket.connect_timeout = STALL_MS
        self._socket.setsockopt(zmq.IMMEDIATE, 1)  # queue nothing for a plant that is away
        try:
            sockets.connect(self._socket, endpoint, client_auth)
        except InputError:
            self.close()
            raise

    def send(self, peer: Peer, frame: bytes) -> bool:
        try:
            self._socket.send(frame, _DONTWAIT)
        except zmq.Again:
            sockets.check_admitted(self._socket)
            return False
        return True
