"""A dashboard in a child process, which is how the demo runs it."""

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
    """It loads beside whatever the caller does next. Yields a function from the plant's two endpoints to the URL."""
    with listen(LOOPBACK, None) as listener:
        descriptor, address = listener.fileno(), url(listener)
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
