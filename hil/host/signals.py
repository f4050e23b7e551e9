"""Treat Ctrl-C and SIGTERM as a request to stop, so that a run ends between two ticks and its files are complete."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def stop_on_signals(stop: threading.Event | None = None) -> Iterator[threading.Event]:
    """Yield an event that SIGINT or SIGTERM will set. The event is `stop`, or a new event if `stop` is None."""
    event = stop or threading.Event()
    requested = False

    def request(*_: object) -> None:
        nonlocal requested
        if not requested:  # a second signal can land inside `set`, whose lock is not re-entrant
            requested = True
            event.set()

    with handling(request):
        yield event


@contextmanager
def handling(handler: Any) -> Iterator[None]:
    """Handle SIGINT and SIGTERM with `handler` within the context. Outside the main thread, do nothing."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, former in previous.items():
            signal.signal(number, former)
