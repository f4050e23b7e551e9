"""What the tick's thread asks of the system: a core, a real-time priority, locked memory and no garbage collection.

Over libzmq a tick wakes four threads in turn: each end's own, and each end's I/O thread. On one core those are plain
switches. Across cores each may have to wake an idle one, which can take a virtual machine milliseconds.
"""

import ctypes
import gc
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from hil.errors import InputError

_MCL_CURRENT, _MCL_ONFAULT = 1, 4  # not MCL_FUTURE, under which an allocation fails at the limit


@dataclass(frozen=True)
class RealtimeSettings:
    cpu: int | None = None
    priority: int | None = None
    lock_memory: bool = False

    def __post_init__(self) -> None:
        if self.cpu is not None and self.cpu not in _ALL_CPUS:
            usable = ", ".join(map(str, sorted(_ALL_CPUS)))
            choices = f"this process may use {usable}" if usable else "only Linux can pin"
            raise InputError(f"the CPU is {self.cpu}, but {choices}")
        if self.priority is not None and self.priority not in range(1, 100):
            raise InputError(f"the priority is {self.priority}; it must be from 1 to 99")


class Polling(Protocol):
    """What the real-time settings need of a link."""

    threads: set[int]

    def poll_briefly(self) -> None: ...


@contextmanager
def no_garbage_collection() -> Iterator[None]:
    """A tick makes no reference cycles, so nothing accumulates while the collector is off."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def usable_cpus() -> list[int]:
    """The cores that this process may be pinned to; none where the system cannot pin."""
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


_ALL_CPUS = frozenset(usable_cpus())  # before any pinning


def throttled_share() -> float:
    """How much of each second Linux takes from a real-time thread that never sleeps."""
    with suppress(OSError, ValueError):
        run, period = (int(Path(f"/proc/sys/kernel/sched_rt_{name}_us").read_text()) for name in ("runtime", "period"))
        return 0.0 if run < 0 else 1 - run / period
    return 0.0


@contextmanager
def realtime_settings(
    realtime: RealtimeSettings, link: Polling | None, warn: Callable[[str], None]
) -> Iterator[dict[str, Any]]:
    """For this thread and the link's; the others leave the core. Yields what was granted, and warns of the rest."""
    granted = {"cpu": realtime.cpu, "priority": None, "memory_locked": False}
    ticking = {threading.get_native_id(), *(link.threads if link else ())}
    with ExitStack() as undo:
        if realtime.cpu is not None:
            before = os.sched_getaffinity(0)
            undo.callback(lambda: _move(thread_ids(), before))
            _move(thread_ids() - ticking, _ALL_CPUS - {realtime.cpu} or _ALL_CPUS)
            _move(ticking, {realtime.cpu})
        if realtime.priority is not None:
            undo.callback(lambda: [_schedule(thread, 0) for thread in ticking])
            if all(_schedule(thread, realtime.priority) for thread in ticking):
                granted["priority"] = realtime.priority
                if link and throttled_share():
                    link.poll_briefly()
            else:
                warn(
                    f"priority {realtime.priority} was refused; "
                    "it takes Linux, and CAP_SYS_NICE or that much `ulimit -r`"
                )
        if realtime.lock_memory:
            if sys.platform == "linux" and (libc := ctypes.CDLL(None)).mlockall(_MCL_CURRENT | _MCL_ONFAULT) == 0:
                undo.callback(libc.munlockall)
                granted["memory_locked"] = True
            else:
                warn("locking memory was refused; it takes Linux, and CAP_IPC_LOCK or `ulimit -l unlimited`")
        yield granted


def described(granted: dict[str, Any]) -> str:
    """Empty if nothing was."""
    words = {"cpu": "on CPU {cpu}", "priority": "at SCHED_FIFO {priority}", "memory_locked": "with memory locked"}
    held = [text for key, text in words.items() if granted[key] is not None and granted[key] is not False]
    return " ".join(held).format(**granted)


def apply_to_child(process: int, realtime: RealtimeSettings) -> None:
    """For a child with one thread."""
    if realtime.cpu is not None:
        _move({process}, {realtime.cpu})
    if realtime.priority is not None:
        _schedule(process, realtime.priority)


def keep_off(process: int, cpu: int | None) -> None:
    """Keep a child that has just started off the tick's core, if there is another."""
    if cpu is not None and (others := _ALL_CPUS - {cpu}):
        _move({process}, others)


def _move(threads: set[int], cpus: frozenset[int] | set[int]) -> None:
    for thread in threads:
        with suppress(ProcessLookupError):  # it has just ended
            os.sched_setaffinity(thread, cpus)


def _schedule(thread: int, priority: int) -> bool:
    """0 is the ordinary policy. No child inherits a priority."""
    try:
        policy = (os.SCHED_FIFO if priority else os.SCHED_OTHER) | os.SCHED_RESET_ON_FORK
        os.sched_setscheduler(thread, policy, os.sched_param(priority))
    except (OSError, AttributeError):
        return False
    return True


def thread_ids() -> set[int]:
    """The system's, for this process; none but on Linux."""
    return {int(task.name) for task in Path("/proc/self/task").glob("*")}
