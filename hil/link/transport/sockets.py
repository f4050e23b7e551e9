"""Bind, connect and close ZeroMQ sockets, with their keys and with errors that name the remedy."""

from contextlib import suppress
from socket import socket as PlainSocket
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import zmq
from zmq.utils.monitor import recv_monitor_message

from hil.errors import HilError, InputError
from hil.link.transport.endpoints import KEEPALIVE, check_endpoint, own_file, release_file, socket_address
from hil.link.transport.keys import NO_CLIENT_AUTH, NO_SERVER_AUTH, ClientAuth, ServerAuth
from hil.link.transport.zmtp import Stream

if TYPE_CHECKING:
    from zmq.auth.thread import ThreadAuthenticator

ANY_LOCAL_PORT = "tcp://127.0.0.1:*"

Socket = zmq.Socket[bytes]

_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
_GREETING_TIMEOUT_S = 2.0
_MOST_HANG_UPS = 8  # a plant that is just ending hangs up once or twice

_authenticators: dict[Socket, "ThreadAuthenticator"] = {}
_monitors: WeakKeyDictionary[Socket, "_HandshakeMonitor"] = WeakKeyDictionary()


class _AllowedKeys:
    """The object that pyzmq's authenticator asks whether a client's public key is allowed."""

    def __init__(self, keys: tuple[bytes, ...]) -> None:
        self.callback = lambda domain, key: key in keys


class _HandshakeMonitor:
    """A monitor that turns failed handshakes into errors. libzmq itself only retries, and reports nothing."""

    def __init__(self, socket: Socket, endpoint: str, client_auth: ClientAuth) -> None:
        self.events: Socket = socket.get_monitor_socket(_REFUSALS | zmq.EVENT_HANDSHAKE_SUCCEEDED)
        self._endpoint = endpoint
        self._keyed = bool(client_auth.secret)
        self._hang_ups = 0

    def check(self) -> None:
        """Raise a HilError if the handshakes since the last call show that the keys are wrong."""
        while self.events.poll(0):
            report = recv_monitor_message(self.events)
            self._hang_ups = 0 if report["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED else self._hang_ups + 1
            if report["event"] == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise HilError(f"{self._endpoint}: this --key is not among those that the plant's --allow names")
            # A plant may hang up before libzmq has heard which security mechanism it wants, so ask the plant.
            unexplained = self._hang_ups % _MOST_HANG_UPS == 1 or report["event"] == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
            if unexplained and _wants_keys(self._endpoint) is (not self._keyed):
                wish = "has no keys; leave out" if self._keyed else "wants keys; give"
                raise HilError(f"{self._endpoint}: the plant {wish} --key and --server-key")
            if self._keyed and self._hang_ups >= _MOST_HANG_UPS:
                hint = "check that --server-key is this plant's public key, and that the port is correct"
                raise HilError(f"{self._endpoint}: the plant closes the connection in each handshake; {hint}")


def _wants_keys(endpoint: str) -> bool | None:
    """Return whether the plant's ZMTP greeting asks for CURVE keys, or None if the plant does not say."""
    with suppress(OSError):
        family, address = socket_address(endpoint)
        with PlainSocket(family) as plain, plain.makefile("rb") as replies:
            plain.settimeout(_GREETING_TIMEOUT_S)
            plain.connect(address)
            plain.sendall(Stream(b"DEALER").unsent)
            return {b"CURVE": True, b"NULL": False}.get(replies.read(32)[12:].rstrip(b"\0"))
    return None


def bind(
    socket: Socket, endpoint: str, flag: str, or_any_port: bool = False, server_auth: ServerAuth = NO_SERVER_AUTH
) -> str:
    """Bind `socket`, and return the endpoint as bound. An error tells the user to change the command-line flag `flag`.

    With `or_any_port`, fall back to any free local port. That suits a default endpoint, which another run may be using.
    """
    check_endpoint(endpoint, binding=True)
    server_auth.check_reach(endpoint)
    _prepare(socket, endpoint)
    if server_auth.secret and socket not in _authenticators:
        _authenticate(socket, server_auth)
    try:
        socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
    except zmq.ZMQError as error:
        if or_any_port:
            return bind(socket, ANY_LOCAL_PORT, flag, server_auth=server_auth)
        raise InputError(f"{endpoint}: cannot listen there: {_cause(error)}; choose another {flag}") from None
    return own_file(socket.getsockopt_string(zmq.LAST_ENDPOINT))


def _authenticate(socket: Socket, server_auth: ServerAuth) -> None:
    from zmq.auth.thread import ThreadAuthenticator

    _authenticators[socket] = authenticator = ThreadAuthenticator(socket.context)
    authenticator.start()
    authenticator.configure_curve_callback("hil", _AllowedKeys(server_auth.allowed))
    socket.zap_domain = b"hil"
    socket.curve_secretkey = server_auth.secret or b""
    socket.curve_server = True


def connect(socket: Socket, endpoint: str, client_auth: ClientAuth = NO_CLIENT_AUTH) -> None:
    """Connect `socket` to a plant. The caller must call `check_admitted` whenever it receives nothing for a while."""
    check_endpoint(endpoint, binding=False)
    _prepare(socket, endpoint)
    if client_auth.secret and client_auth.server:
        socket.curve_secretkey = client_auth.secret
        socket.curve_publickey = zmq.curve_public(client_auth.secret)
        socket.curve_serverkey = client_auth.server
    _monitors[socket] = _HandshakeMonitor(socket, endpoint, client_auth)
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        raise InputError(f"{endpoint}: cannot connect there: {_cause(error)}") from None


def check_admitted(socket: Socket) -> None:
    """Raise a HilError if the plant has refused this socket because of its keys."""
    _monitors[socket].check()


def _prepare(socket: Socket, endpoint: str) -> None:
    socket.ipv6 = "[" in endpoint
    socket.tcp_keepalive = True
    socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = KEEPALIVE


def close(socket: Socket, linger_ms: int, bound: str = "") -> None:
    """Close a socket and its own ZeroMQ context, and remove any socket file of the endpoint `bound`."""
    if monitor := _monitors.pop(socket, None):
        socket.disable_monitor()
        monitor.events.close(0)
    socket.close(linger=linger_ms)
    # Stop the authenticator only after the socket is closed. Without an authenticator, libzmq admits any key.
    if authenticator := _authenticators.pop(socket, None):
        authenticator.stop()
    socket.context.term()
    release_file(bound)


def _cause(error: zmq.ZMQError) -> str:
    return zmq.strerror(error.errno) if error.errno else str(error)
