"""The real-time settings of the tick's thread: a core, a priority, locked memory and no garbage collection.

Over libzmq, a tick wakes four threads in turn: the main thread and the I/O thread of both the plant and the controller.
On one core, each wake-up is a cheap context switch. Across cores, each may have to wake an idle core, which can take
milliseconds on a virtual machine.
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

# MCL_FUTURE is not used, because it makes an allocation fail at the limit on locked memory.
_MCL_CURRENT = 1
_MCL_ONFAULT = 4


@dataclass(frozen=True)
class RealtimeSettings:
    """What to ask of the operating system: a core to stay on, a SCHED_FIFO priority, and locked memory."""

    cpu: int | None = None
    priority: int | None = None
    lock_memory: bool = False

    def __post_init__(self) -> None:
        if self.cpu is not None and self.cpu not in _ALL_CPUS:
            usable = ", ".join(map(str, sorted(_ALL_CPUS)))
            choices = f"this process may use {usable}" if usable else "only Linux can pin a process to a CPU"
            raise InputError(f"the CPU is {self.cpu}, but {choices}")
        if self.priority is not None and self.priority not in range(1, 100):
            raise InputError(f"the priority is {self.priority}; it must be from 1 to 99")


class Polling(Protocol):
    """The part of a link that the real-time settings use.

    The link gives the ids of its I/O threads, and lets the settings limit how long it polls for messages without
    sleeping.
    """

    threads: set[int]

    def poll_briefly(self) -> None: ...


@contextmanager
def no_garbage_collection() -> Iterator[None]:
    """Turn the garbage collector off inside the `with` block.

    A tick creates no reference cycles, so memory use does not grow while the collector is off.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def usable_cpus() -> list[int]:
    """Return the cores that this process may be pinned to, or an empty list if the system cannot pin."""
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


_ALL_CPUS = frozenset(usable_cpus())  # before any pinning


def throttled_share() -> float:
    """Return the fraction of each second for which Linux suspends a real-time thread that never sleeps."""
    with suppress(OSError, ValueError):
        run, period = (int(Path(f"/proc/sys/kernel/sched_rt_{name}_us").read_text()) for name in ("runtime", "period"))
        return 0.0 if run < 0 else 1 - run / period
    return 0.0


@contextmanager
def realtime_settings(
    realtime: RealtimeSettings, link: Polling | None, warn: Callable[[str], None]
) -> Iterator[dict[str, Any]]:
    """Apply the settings to this thread and the link's threads, and undo them when the context ends.

    The process's other threads are moved off the chosen core. Yield the settings that were granted, and call `warn` for
    each setting that was refused.
    """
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
                    "it needs Linux, and CAP_SYS_NICE or that much `ulimit -r`"
                )
        if realtime.lock_memory:
            if sys.platform == "linux" and (libc := ctypes.CDLL(None)).mlockall(_MCL_CURRENT | _MCL_ONFAULT) == 0:
                undo.callback(libc.munlockall)
                granted["memory_locked"] = True
            else:
                warn("locking memory was refused; it needs Linux, and CAP_IPC_LOCK or `ulimit -l unlimited`")
        yield granted


def describe_granted(granted: dict[str, Any]) -> str:
    """Describe the granted settings, or return "" if there are none."""
    words = {"cpu": "on CPU {cpu}", "priority": "at SCHED_FIFO {priority}", "memory_locked": "with memory locked"}
    held = [text for key, text in words.items() if granted[key] is not None and granted[key] is not False]
    return " ".join(held).format(**granted)


def apply_to_child(process: int, realtime: RealtimeSettings) -> None:
    """Give a single-threaded child process the core and the priority in `realtime`."""
    if realtime.cpu is not None:
        _move({process}, {realtime.cpu})
    if realtime.priority is not None:
        _schedule(process, realtime.priority)


def keep_off(process: int, cpu: int | None) -> None:
    """Keep a newly started child process off the core `cpu`, if the machine has another core."""
    if cpu is not None and (others := _ALL_CPUS - {cpu}):
        _move({process}, others)


def _move(threads: set[int], cpus: frozenset[int] | set[int]) -> None:
    for thread in threads:
        with suppress(ProcessLookupError):  # the thread has just ended
            os.sched_setaffinity(thread, cpus)


def _schedule(thread: int, priority: int) -> bool:
    """Give a thread a SCHED_FIFO priority, or the ordinary policy for 0. Return whether that was allowed.

    Child processes do not inherit the priority.
    """
    try:
        policy = (os.SCHED_FIFO if priority else os.SCHED_OTHER) | os.SCHED_RESET_ON_FORK
        os.sched_setscheduler(thread, policy, os.sched_param(priority))
    except (OSError, AttributeError):
        return False
    return True


def thread_ids() -> set[int]:
    """Return the operating system's ids of this process's threads. The set is empty except on Linux."""
    return {int(task.name) for task in Path("/proc/self/task").glob("*")}
