"""Open the dashboard's listening socket, and find its URL."""

import socket

from hil import defaults
from hil.errors import InputError

LOOPBACK = "127.0.0.1"


def listen(host: str, port: int | None) -> socket.socket:
    """Open a listening TCP socket. If `port` is None, use the default port, or any free port if that is taken."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    if port is not None and not 0 <= port <= 65535:
        raise InputError(f"the port is {port}; it must be from 0 to 65535")
    try:
        return socket.create_server((host, defaults.DASHBOARD_PORT if port is None else port), family=family)
    except (OSError, TypeError) as error:
        if port is None:
            return listen(host, 0)
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise InputError(f"cannot listen on {host}, port {port}: {cause}; choose another --host or --port") from None


def url(listener: socket.socket) -> str:
    """Return the URL at which a browser on this machine reaches the listening socket."""
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": LOOPBACK, "::": "::1"}.get(host, host)
    return f"http://{f'[{host}]' if ':' in host else host}:{port}/"
