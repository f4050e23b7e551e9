"""Ctrl-C and SIGTERM as a request to stop, so that a run ends between two ticks with its files whole."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def stop_on_signals(stop: threading.Event) -> Iterator[threading.Event]:
    """Set `stop` on either signal."""
    requested = False

    def request(*_: object) -> None:
        nonlocal requested
        if not requested:  # a second signal can land inside `set`, whose lock is not re-entrant
            requested = True
            stop.set()

    with handling(request):
        yield stop


@contextmanager
def handling(handler: Any) -> Iterator[None]:
    """Give both signals to `handler`. Only the main thread gets signals, so elsewhere this does nothing."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, former in previous.items():
            signal.signal(number, former)
