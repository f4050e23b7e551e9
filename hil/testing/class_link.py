"""Run a user's controller class concurrently with the plant. The class can then be late, hang or crash like a program.

A class that is given by name runs in a separate process. Later runs reuse that process, so that the class's libraries
are loaded only once. A class that this process has already loaded runs on a thread instead, because a test may share
state with the class.
"""

import atexit
import codecs
import ctypes
import os
import socket
import subprocess
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import msgpack

from hil.errors import HilError, InputError, NotVerifiedError
from hil.host.children import describe_ending
from hil.link.transport.base import Peer
from hil.link.transport.waiting import wait_for
from hil.testing.class_host import TEXT_ERRORS, ClassHost
from hil.testing.user_class import is_loaded, load_class, source_files
from hil.text import printable

_PEER = b"class"
_ERRORS = {kind.__name__: kind for kind in (InputError, NotVerifiedError)}
_MOST_UNSENT_BYTES = 1 << 16  # beyond this, a class that has stopped reading loses messages, as a program does
_MOST_OUTPUT = 1 << 20
_START_S = 120.0  # for Python to start; this time is not counted against the class
_END_S = 1.0
_SLICE_NS = 1_000_000_000


class ClassCrashedError(HilError):
    """The process of a controller class ended in the middle of its work."""


class _Host(ABC):
    """This is the plant's end of the connection to a ClassHost. No method blocks past its deadline."""

    def __init__(self) -> None:
        self.output = ""
        """This is the text that the class has printed in this run."""
        self.failed = False
        self._socket, self._far_end = socket.socketpair()
        self._socket.setblocking(False)
        self._unsent = bytearray()
        self._replies = msgpack.Unpacker(unicode_errors=TEXT_ERRORS)

    def send(self, *request: Any) -> None:
        if request[0] != "frame" or len(self._unsent) < _MOST_UNSENT_BYTES:
            self._unsent += msgpack.packb(request, unicode_errors=TEXT_ERRORS)
        self._flush()

    def receive(self, deadline: int) -> list[Any] | None:
        """Return the next reply, or None at the deadline. Raises a HilError if the class has failed."""
        descriptor = self._socket.fileno()
        while (reply := next(self._replies, None)) is None:
            left = min(max(deadline - time.monotonic_ns(), 0), _SLICE_NS)
            readable, _ = wait_for([descriptor], [descriptor] if self._unsent else [], left / 1e9)
            self._flush()
            if readable:
                self._read()
            elif not left:
                return None
        if reply[0] == "failed":
            self.failed = True
            raise self._error(*reply[1:])
        return list(reply)

    def await_reply(self, kind: str, seconds: float) -> list[Any] | None:
        """Return the next reply of that kind, or None if it does not come in time."""
        deadline = time.monotonic_ns() + round(min(seconds, 1e9) * 1e9)
        while (reply := self.receive(deadline)) and reply[0] != kind:
            pass
        return reply

    def is_idle(self) -> bool:
        """Ask the host to end the run, and say whether the host confirmed that in time and without a failure.

        If so, the class has finished all its requests, and the host can be used for another run.
        """
        self.send("end")
        with suppress(HilError):
            return not self.failed and self.await_reply("ended", _END_S) is not None
        return False

    @abstractmethod
    def release(self) -> None:
        """End the run, whatever the class is doing."""

    def _flush(self) -> None:
        with suppress(OSError):  # a host that has gone shows when it is read from
            del self._unsent[: self._socket.send(self._unsent) if self._unsent else 0]

    def _read(self) -> None:
        with suppress(ConnectionError):
            if data := self._socket.recv(1 << 16):
                self._replies.feed(data)
                return
        self.failed = True
        raise ClassCrashedError(self._why_gone())

    def _error(self, kind: str, text: str) -> HilError:
        return _ERRORS.get(kind, HilError)(text)

    def _why_gone(self) -> str:
        return "the class's thread ended unexpectedly"


class _ThreadHost(_Host):
    def __init__(self, kind: Any) -> None:
        super().__init__()
        self._host = ClassHost(self._far_end, kind)
        self._thread = threading.Thread(target=self._serve, name="controller class", daemon=True)
        self._thread.start()

    def _serve(self) -> None:
        with suppress(SystemExit):
            self._host.serve()

    def _error(self, kind: str, text: str) -> HilError:
        """Return the original exception from the class's thread, so that pytest can show the class's traceback."""
        return self._host.error or super()._error(kind, text)

    def release(self) -> None:
        """End the run. Stop the class's thread with SystemExit if it is still busy, so that it slows no later test."""
        if not (self.is_idle() or self.failed):
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(self._thread.ident or 0), ctypes.py_object(SystemExit)
            )
        self._socket.close()


class _ProcessHost(_Host):
    """A host in a child process. It shares the terminal's input and process group, so that `breakpoint()` works."""

    def __init__(self) -> None:
        super().__init__()
        self.files: list[str] = []
        with self._far_end:
            descriptor = self._far_end.fileno()
            command = [sys.executable, "-P", "-u", "-m", "hil.testing.class_host", str(descriptor)]
            self._child = subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, pass_fds=[descriptor]
            )
        self._listener = threading.Thread(target=self._forward_output, name="class output", daemon=True)
        self._listener.start()
        self.await_reply("started", _START_S)

    def load(self, name: str, timeout: float) -> None:
        self.output = ""
        path = [entry for entry in sys.path if isinstance(entry, str)]
        self.send("load", name, {"folder": str(Path.cwd()), "environment": dict(os.environ), "path": path})
        reply = self.await_reply("loaded", timeout)
        if reply is None:
            raise HilError(f"loading {name} took more than {timeout:g} s; if it is only slow, raise the timeout")
        self.files = reply[1]

    def release(self) -> None:
        if self.is_idle():
            _idle_hosts.append(self)
        else:
            self.kill()

    def kill(self) -> None:
        self._child.kill()
        self._child.wait()
        self._listener.join(_END_S)
        self._socket.close()

    def _why_gone(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            return f"the class's process {describe_ending(self._child.wait(_END_S))}"
        return "the class closed its connection to the plant"

    def _forward_output(self) -> None:
        """Copy all that the class prints to this process's standard error, with a vertical bar before each line."""
        assert self._child.stdout
        decoder = codecs.getincrementaldecoder("utf-8")("replace")
        prefix = "| "
        with self._child.stdout as pipe:
            while data := os.read(pipe.fileno(), 1 << 16):
                text = decoder.decode(data)
                self.output = (self.output + text)[-_MOST_OUTPUT:]
                for line in printable(text).splitlines(keepends=True):
                    with suppress(OSError, ValueError):
                        print(prefix + line, end="", file=sys.stderr, flush=True)
                    prefix = "| " if line.endswith("\n") else ""


_idle_hosts: list[_ProcessHost] = []


@atexit.register
def _end_idle_hosts() -> None:
    while _idle_hosts:
        _idle_hosts.pop().kill()


@contextmanager
def _hosted(target: Any, timeout: float) -> Iterator[_Host]:
    host = _ThreadHost(load_class(target)) if is_loaded(target) else _process_host()
    try:
        if isinstance(host, _ProcessHost):
            host.load(target, timeout)
        yield host
    finally:
        host.release()


def _process_host() -> _ProcessHost:
    with suppress(IndexError):
        while not (host := _idle_hosts.pop()).is_idle():
            host.kill()
        return host
    return _ProcessHost()


def class_files(target: Any, timeout: float) -> list[str]:
    """Load a class, and return its source files. Raises a HilError if it cannot be loaded."""
    with _hosted(target, timeout) as host:
        return host.files if isinstance(host, _ProcessHost) else source_files(load_class(target))


class ClassLink:
    """The transport to a user's class. It calls `fail` if the class raises an error, gives a bad answer or crashes."""

    now = staticmethod(time.monotonic_ns)

    def __init__(self, host: _Host, fail: Callable[[HilError], None]) -> None:
        self._host = host
        self._fail = fail
        host.send("start")

    @property
    def output(self) -> str:
        return self._host.output

    def receive(self, deadline: int) -> tuple[Peer, bytes] | None:
        if self._host.failed:
            time.sleep(min(max(deadline - self.now(), 0), _SLICE_NS) / 1e9)
            return None
        try:
            while reply := self._host.receive(deadline):
                if reply[0] == "frame":
                    return _PEER, reply[1]
        except HilError as error:
            self._fail(error)
        return None

    def send(self, peer: Peer, frame: bytes) -> bool:
        self._host.send("frame", frame)
        return True

    def send_last(self, peer: Peer, frame: bytes) -> None:
        """Send nothing, because the class ends with the run and needs no bye."""


@contextmanager
def class_link(target: Any, timeout: float, fail: Callable[[HilError], None]) -> Iterator[ClassLink]:
    """Start a controller class, and yield the link to it.

    `target` is the class or its name. Loading the class may take at most `timeout` seconds.
    """
    with _hosted(target, timeout) as host:
        yield ClassLink(host, fail)
