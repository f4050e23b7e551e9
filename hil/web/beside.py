"""Run the dashboard in a child process, as `hil demo` does."""

import pickle
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from hil.host.children import reap, spawn, stop_with_parent
from hil.web.address import LOOPBACK, listen, url


@contextmanager
def side_dashboard(avoid_cpu: int | None) -> Iterator[Callable[[str, str | None], str]]:
    """Start a dashboard process without waiting for it to load, and stop it when the `with` block ends.

    Yield a function that takes the plant's telemetry and command endpoints, and returns the dashboard's URL.
    """
    with listen(LOOPBACK, None) as listener:
        descriptor = listener.fileno()
        address = url(listener)
        child = spawn("hil.web.beside", avoid_cpu, [descriptor])

    def attach(telemetry: str, commands: str | None) -> str:
        assert child.stdin
        with suppress(OSError):
            child.stdin.write(pickle.dumps((descriptor, telemetry, commands)))
            child.stdin.flush()
        return address

    try:
        yield attach
    finally:
        reap(child)


def _work() -> None:
    from hil.web.server import serve_dashboard

    with suppress(EOFError):
        descriptor, telemetry, commands = pickle.load(sys.stdin.buffer)
        stop_with_parent(stop := threading.Event())
        serve_dashboard(socket.socket(fileno=descriptor), LOOPBACK, telemetry, commands, stop)


if __name__ == "__main__":
    _work()
