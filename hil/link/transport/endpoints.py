"""ZeroMQ endpoints: the checks that libzmq does not make, and their addresses for a plain socket."""

import os
import re
import socket
from pathlib import Path
from typing import Any

from hil.errors import InputError
from hil.host.cleanup import Cleanup

_TCP = re.compile(r"tcp://(?P<host>.+):(?P<port>[0-9]{1,5}|\*)")
_LONGEST_PATH = 107

KEEPALIVE = 2, 1, 5
"""TCP keepalive: the idle seconds before the first probe, the seconds between probes, and the number of probes.
Without keepalive, the loss of a peer whose power was cut is never noticed."""
STALL_MS = 5000
"""A controller reconnects when its data is not acknowledged within this time. TCP alone would retry for minutes."""

_cleanups: dict[str, Cleanup] = {}


def check_endpoint(endpoint: str, binding: bool) -> None:
    """Raise an InputError if `endpoint` cannot be listened on (when `binding`) or connected to (otherwise)."""
    tcp = _TCP.fullmatch(endpoint)
    if not endpoint.isprintable() or not (tcp or re.fullmatch("ipc://[^*].*", endpoint)):
        raise InputError(f"the endpoint is {endpoint!r}; write tcp://HOST:PORT or ipc://PATH")
    if tcp and tcp["port"] != "*" and int(tcp["port"]) > 65535:  # libzmq would wrap it
        raise InputError(f"{endpoint}: the port must be at most 65535")
    if tcp and not binding and (tcp["host"] == "*" or not tcp["port"].strip("*0")):
        raise InputError(f"{endpoint}: to connect, give the plant's actual host and port")
    if not tcp and len(os.fsencode(endpoint.removeprefix("ipc://"))) > _LONGEST_PATH:
        raise InputError(f"{endpoint}: the path is too long; a socket's path may have at most {_LONGEST_PATH} bytes")
    if binding and (path := socket_file(endpoint)):
        _check_free(endpoint, path)
    elif binding and not tcp and os.path.lexists(name := endpoint.removeprefix("ipc://")):
        raise InputError(f"{endpoint}: libzmq would delete the file {name}; choose another name")


def socket_file(endpoint: str) -> Path | None:
    """Return the path of an ipc endpoint's socket file, or None if the endpoint has no file."""
    scheme, _, place = endpoint.partition("://")
    return Path(place) if scheme == "ipc" and not place.startswith("@") else None


def own_file(bound: str) -> str:
    """Arrange for the socket file of the endpoint `bound` to be removed, even if this process is killed.

    Return `bound` unchanged.
    """
    if path := socket_file(bound):
        _cleanups[bound] = Cleanup(path)
    return bound


def release_file(bound: str) -> None:
    """Remove the socket file of the endpoint `bound`, if `own_file` registered one."""
    if cleanup := _cleanups.pop(bound, None):
        cleanup.clear_up_now()


def socket_address(endpoint: str) -> tuple[socket.AddressFamily, Any]:
    """Return the address family and address of a checked endpoint. Raise socket.gaierror for an unknown host."""
    if not (tcp := _TCP.fullmatch(endpoint)):
        return socket.AF_UNIX, re.sub("^@", "\0", endpoint.removeprefix("ipc://"))
    family = socket.AF_INET6 if "[" in tcp["host"] else socket.AF_INET
    host = "0.0.0.0" if tcp["host"] == "*" else tcp["host"].strip("[]")
    return family, socket.getaddrinfo(host.encode(), tcp["port"].replace("*", "0"), family, socket.SOCK_STREAM)[0][4]


def listening_socket(endpoint: str, flag: str) -> tuple[socket.socket, str]:
    """Listen on `endpoint` with a plain non-blocking socket. Return the socket and the endpoint as bound.

    An error message tells the user to change the command-line flag `flag`.
    """
    check_endpoint(endpoint, binding=True)
    try:
        family, address = socket_address(endpoint)
        if path := socket_file(endpoint):
            path.unlink(missing_ok=True)
        listener = socket.create_server(address, family=family)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0]
        raise InputError(f"{endpoint}: cannot listen there: {cause}; choose another {flag}") from None
    listener.setblocking(False)
    if family == socket.AF_UNIX:
        return listener, own_file(endpoint)
    host, port = listener.getsockname()[:2]
    return listener, f"tcp://{f'[{host}]' if family == socket.AF_INET6 else host}:{port}"


def _check_free(endpoint: str, path: Path) -> None:
    """Raise an InputError if `path` exists, unless it is a socket on which no process listens.

    The check is needed because libzmq deletes any file at the path when it binds.
    """
    try:
        if not (path.exists() or path.is_symlink()):
            return
        if not path.is_socket():
            raise InputError(f"{endpoint}: {path} exists and is not a socket; choose another path")
        with socket.socket(socket.AF_UNIX) as probe:
            probe.settimeout(1.0)
            probe.connect(str(path))
    except ConnectionRefusedError:
        return  # left by a process that was killed
    except OSError as error:
        raise InputError(f"{endpoint}: cannot listen there: {error.strerror or error}") from None
    raise InputError(f"{endpoint}: it is in use by another process; stop that one, or choose another path")
