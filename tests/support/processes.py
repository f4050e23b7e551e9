"""Real processes and sockets. Tests wait for events, never for a length of time."""

import itertools
import json
import os
import queue
import re
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import msgpack
import numpy as np
import zmq

from tests.support.forkserver import ADDRESS, Forked, birth_record

PATIENCE_S = 120  # only a hang takes this long
HIL = (sys.executable, "-m", "hil")
ANY_PORT = "tcp://127.0.0.1:*"
PATIENT = ("--timeout", "inf")  # a busy machine must not look like a dead controller

_PORTS = itertools.cycle(range(first := 10_000 + os.getpid() % 200 * 100, first + 100))


def load(path):
    with np.load(path) as file:
        return dict(file)


def until(condition):
    """Wait for something that gives no sign but being so. Returns its value."""
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value


def gone(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(") ")[2][0] == "Z"
    except (FileNotFoundError, ProcessLookupError):
        return True


def free_ports(count):
    """Below those that the system hands out by itself, so that none is taken while its owner restarts."""
    found = []
    while len(found) < count:
        with suppress(OSError), socket.create_server(("127.0.0.1", port := next(_PORTS))):
            found.append(port)
    return found


class Process:
    def __init__(self, command, folder, fresh=False):
        """Unless it is to be `fresh`, `python -m` is forked from the nursery."""
        words = [str(word) for word in (*HIL, *command[1:])] if command[0] == "hil" else list(map(str, command))
        forked = tuple(words[:2]) == HIL[:2] and ADDRESS in os.environ and not fresh
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
        self.child = (Forked if forked else subprocess.Popen)(words, cwd=folder, encoding="utf-8", **pipes)
        self.log = ""
        self._lines = queue.SimpleQueue()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with self.child.stderr as lines:
            for line in lines:
                self.log += line
                self._lines.put(line)
        self._lines.put(None)

    def expect(self, pattern):
        """Wait for the next line on standard error that matches."""
        while (line := self._lines.get(timeout=PATIENCE_S)) is not None:
            if match := re.search(pattern, line):
                return match
        raise AssertionError(f"it ended without saying {pattern!r}:\n{self.log}")

    def endpoint(self):
        return self.expect(r"listening on (\S+),")[1]

    def sockets(self):
        """A plant's telemetry, command and controller endpoints."""
        return *self.expect(r"telemetry on (\S+), commands on (\S+)").groups(), self.endpoint()

    def helper(self, module):
        """The id of the plant's child that runs `module`."""
        if isinstance(self.child, Forked):
            return int(birth_record(self.child.pid, f"hil.server.{module}").read_text())
        children = Path(f"/proc/{self.child.pid}/task/{self.child.pid}/children").read_text().split()
        return next(int(pid) for pid in children if module in Path(f"/proc/{pid}/cmdline").read_text())

    def wait(self, patience=PATIENCE_S):
        self.child.wait(patience)
        self._reader.join(PATIENCE_S)

    def finish(self, status=0, patience=PATIENCE_S):
        """Wait for the end, and return what `--json` printed."""
        self.wait(patience)
        assert self.child.returncode == status and "Traceback" not in self.log, self.log
        return json.loads(self.child.stdout.read() or "null")

    def kill(self):
        self.child.kill()
        self.child.wait()
        self.child.stdout.close()


class Foreign:
    """A controller in plain pyzmq, driven by the test one message at a time."""

    def __init__(self, endpoint, **options):
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.DEALER)
        self._socket.rcvtimeo = self._socket.sndtimeo = 1000 * PATIENCE_S
        for name, value in options.items():
            setattr(self._socket, name, value)
        self._socket.connect(endpoint)
        self.endpoint = endpoint

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._context.destroy(linger=0)

    def send(self, *message):
        self._socket.send(msgpack.packb(message))

    def send_frames(self, *frames):
        self._socket.send_multipart(frames)

    def receive(self):
        return msgpack.unpackb(self._socket.recv())

    def join(self, **hello):
        self.send("hello", {"protocol": 1, "name": "foreign", **hello})
        self.send("ready", self.receive()[1]["session"], {"feedthrough": [0, 0]})

    def answer_until(self, last_tick):
        """Drive 1 V on the angle channel, and return when `last_tick` is sensed or the plant says bye."""
        for _ in range(100_000):
            kind, session, tick, *_ = self.receive()
            if kind == "bye" or tick == last_tick:
                return
            self.send("drive", session, tick, 1.0, 0.0)
