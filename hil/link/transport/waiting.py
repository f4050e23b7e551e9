"""Wait for sockets. The timeout may be shorter than a millisecond, and descriptors may be too large for `select`."""

import select
import time
from collections.abc import Collection

_SELECT_LIMIT = 1024  # FD_SETSIZE: `select` refuses a descriptor from this number on
_NAP_S = 1e-4


def wait_for(readers: Collection[int], writers: Collection[int], seconds: float) -> tuple[list[int], list[int]]:
    """Wait up to `seconds`, and return the readable and the writable descriptors.

    The function may return two empty lists before the time is over.
    """
    if max((*readers, *writers), default=0) < _SELECT_LIMIT:
        return select.select(list(readers), list(writers), [], seconds)[:2]
    poller = select.poll()
    for descriptor in {*readers, *writers}:
        reading = select.POLLIN if descriptor in readers else 0
        writing = select.POLLOUT if descriptor in writers else 0
        poller.register(descriptor, reading | writing)
    milliseconds = int(seconds * 1000)
    events = poller.poll(milliseconds)
    if seconds and not (milliseconds or events):  # `poll` cannot wait for less than a millisecond
        time.sleep(min(seconds, _NAP_S))
    readable = [descriptor for descriptor, event in events if event & ~select.POLLOUT and descriptor in readers]
    writable = [descriptor for descriptor, event in events if event & ~select.POLLIN and descriptor in writers]
    return readable, writable
