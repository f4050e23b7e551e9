"""Validate live commands on another thread, and queue them for the tick."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from hil.config import commands
from hil.errors import HilError
from hil.simulation.live_rig import Change, RigStatus, StaleError
from hil.telemetry.payloads import Reply, Stats

_ATTEMPTS = 5
_ENDED = "the run ended before the command could land"


class Pause(NamedTuple):
    """A command to pause the run when `after` more ticks have been taken. If `after` is None, resume the run."""

    after: int | None


class CommandQueue:
    """The commands that wait for the tick. Any thread may post a command, but only the tick's thread takes one."""

    def __init__(self) -> None:
        self.waiting: deque[tuple[Change | Pause, Future[Reply]]] = deque()
        self.pending = np.zeros(1, np.int64)
        """Each post sets this flag, which makes the compiled loop halt after its present tick."""
        self._closed = False

    def post(self, command: Change | Pause) -> Future[Reply]:
        reply: Future[Reply] = Future()
        self.waiting.append((command, reply))
        self.pending[0] = 1
        if self._closed:
            self.close()
        return reply

    def close(self) -> None:
        self._closed = True
        with suppress(IndexError):
            while True:
                self.waiting.popleft()[1].set_exception(HilError(_ENDED))


class CommandDispatcher:
    """Turns requests from the command socket into queued commands. It prepares changes one at a time, in order."""

    def __init__(
        self,
        run: str,
        queue: CommandQueue,
        status: Callable[[], Stats],
        rig_status: Callable[[], RigStatus],
        prepare: Callable[[RigStatus, Any], Change],
    ) -> None:
        self._run = run
        self._queue = queue
        self._status = status
        self._rig_status = rig_status
        self._prepare = prepare
        self._worker = ThreadPoolExecutor(1, "dispatcher")

    def close(self) -> None:
        self._queue.close()
        self._worker.shutdown(wait=False, cancel_futures=True)

    def submit(self, request: Any) -> Future[Reply]:
        """Return the future reply to a request, without blocking. Raise an InputError if the request is malformed."""
        name, arguments = commands.split_command(request)
        if arguments.pop("run", self._run) != self._run:
            raise HilError("the command was meant for another run; --commands and --telemetry must name the same plant")
        if name == "step":
            return self._queue.post(Pause(commands.Step.parse(arguments, name).ticks))
        if name not in ("status", "pause", "resume"):
            return self._worker.submit(self._change, {**arguments, "command": name})
        commands.Bare.parse(arguments, name)
        if name != "status":
            return self._queue.post(Pause(0 if name == "pause" else None))
        reply: Future[Reply] = Future()
        reply.set_result(self._status())
        return reply

    def _change(self, request: Any) -> Reply:
        def attempt() -> Reply:
            return self._queue.post(self._prepare(self._rig_status(), request)).result()

        for _ in range(_ATTEMPTS - 1):
            with suppress(StaleError):
                return attempt()
        return attempt()
