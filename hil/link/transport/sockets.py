"""A ZeroMQ socket's life: binding or connecting it, its keys, and errors that name the remedy."""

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
_ASKING_S = 2.0
_MOST_HANG_UPS = 8  # a plant that is just ending hangs up once or twice

_authenticators: dict[Socket, "ThreadAuthenticator"] = {}
_watches: WeakKeyDictionary[Socket, "_Watch"] = WeakKeyDictionary()


class _Allowed:
    def __init__(self, keys: tuple[bytes, ...]) -> None:
        self.callback = lambda domain, key: key in keys


class _Watch:
    """libzmq tries again in silence, whatever made its handshake fail."""

    def __init__(self, socket: Socket, endpoint: str, client_auth: ClientAuth) -> None:
        self.events: Socket = socket.get_monitor_socket(_REFUSALS | zmq.EVENT_HANDSHAKE_SUCCEEDED)
        self._endpoint, self._keyed, self._hang_ups = endpoint, bool(client_auth.secret), 0

    def check(self) -> None:
        while self.events.poll(0):
            report = recv_monitor_message(self.events)
            self._hang_ups = 0 if report["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED else self._hang_ups + 1
            if report["event"] == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise HilError(f"{self._endpoint}: this --key is not among those that the plant's --allow names")
            # A plant may hang up before libzmq has heard which mechanism it wants, so it is asked.
            doubtful = self._hang_ups % _MOST_HANG_UPS == 1 or report["event"] == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
            if doubtful and _wants_keys(self._endpoint) is (not self._keyed):
                wish = "has no keys; leave out" if self._keyed else "wants keys; give"
                raise HilError(f"{self._endpoint}: the plant {wish} --key and --server-key")
            if self._keyed and self._hang_ups >= _MOST_HANG_UPS:
                doubt = "is --server-key this plant's key, and is this the right one of its ports?"
                raise HilError(f"{self._endpoint}: it hangs up in each handshake; {doubt}")


def _wants_keys(endpoint: str) -> bool | None:
    """None if it does not say."""
    with suppress(OSError):
        family, address = socket_address(endpoint)
        with PlainSocket(family) as plain, plain.makefile("rb") as replies:
            plain.settimeout(_ASKING_S)
            plain.connect(address)
            plain.sendall(Stream(b"DEALER").unsent)
            return {b"CURVE": True, b"NULL": False}.get(replies.read(32)[12:].rstrip(b"\0"))
    return None


def bind(
    socket: Socket, endpoint: str, flag: str, or_any_port: bool = False, server_auth: ServerAuth = NO_SERVER_AUTH
) -> str:
    """Returns the endpoint as bound. `or_any_port` is for a default, which another run may have taken."""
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
    authenticator.configure_curve_callback("hil", _Allowed(server_auth.allowed))
    socket.zap_domain, socket.curve_secretkey, socket.curve_server = b"hil", server_auth.secret or b"", True


def connect(socket: Socket, endpoint: str, client_auth: ClientAuth = NO_CLIENT_AUTH) -> None:
    """The caller must `check_admitted` whenever it has heard nothing for a while."""
    check_endpoint(endpoint, binding=False)
    _prepare(socket, endpoint)
    if client_auth.secret and client_auth.server:
        socket.curve_secretkey, socket.curve_publickey = client_auth.secret, zmq.curve_public(client_auth.secret)
        socket.curve_serverkey = client_auth.server
    _watches[socket] = _Watch(socket, endpoint, client_auth)
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        raise InputError(f"{endpoint}: cannot connect there: {_cause(error)}") from None


def check_admitted(socket: Socket) -> None:
    """Raises a HilError if the plant has turned this socket away for its keys."""
    _watches[socket].check()


def _prepare(socket: Socket, endpoint: str) -> None:
    socket.ipv6, socket.tcp_keepalive = "[" in endpoint, True
    socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = KEEPALIVE


def close(socket: Socket, linger_ms: int, bound: str = "") -> None:
    """Close a socket that has a context to itself, and remove the file of the endpoint that it `bound`."""
    if watch := _watches.pop(socket, None):
        socket.disable_monitor()
        watch.events.close(0)
    socket.close(linger=linger_ms)
    if authenticator := _authenticators.pop(socket, None):  # only now: without one, libzmq lets any key in
        authenticator.stop()
    socket.context.term()
    release_file(bound)


def _cause(error: zmq.ZMQError) -> str:
    return zmq.strerror(error.errno) if error.errno else str(error)
