"""The way of a command to the tick: checked and prepared beside it, then left in an inbox that it looks into."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from hil.config import commands
from hil.errors import HilError
from hil.simulation.live_rig import Change, RigStatus, StaleError
from hil.telemetry.notes import Note

_ATTEMPTS = 5
_ENDED = "the run ended before the command could land"


class Pause(NamedTuple):
    after: int | None
    """How many more ticks to take first; None to run on."""


class CommandQueue:
    """Any thread may post. Only the tick takes."""

    def __init__(self) -> None:
        self.waiting: deque[tuple[Change | Pause, Future[Note]]] = deque()
        self.pending = np.zeros(1, np.int64)
        """Set with each post, for compiled code."""
        self._closed = False

    def post(self, order: Change | Pause) -> Future[Note]:
        reply: Future[Note] = Future()
        self.waiting.append((order, reply))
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
    """Changes are prepared one at a time, in the order in which they came."""

    def __init__(
        self,
        run: str,
        queue: CommandQueue,
        status: Callable[[], Note],
        rig_status: Callable[[], RigStatus],
        prepare: Callable[[RigStatus, Any], Change],
    ) -> None:
        self._queue, self._status, self._rig_status, self._prepare = queue, status, rig_status, prepare
        self._run, self._worker = run, ThreadPoolExecutor(1, "steering")

    def close(self) -> None:
        self._queue.close()
        self._worker.shutdown(wait=False, cancel_futures=True)

    def submit(self, request: Any) -> Future[Note]:
        """Never blocks. Raises an InputError for a request that is plainly wrong."""
        name, arguments = commands.split_command(request)
        if arguments.pop("run", self._run) != self._run:
            raise HilError("the command was meant for another run; --commands and --telemetry must name one plant")
        if name == "step":
            return self._queue.post(Pause(commands.Step.parse(arguments, name).ticks))
        if name not in ("status", "pause", "resume"):
            return self._worker.submit(self._change, {**arguments, "command": name})
        commands.Bare.parse(arguments, name)
        if name != "status":
            return self._queue.post(Pause(0 if name == "pause" else None))
        reply: Future[Note] = Future()
        reply.set_result(self._status())
        return reply

    def _change(self, request: Any) -> Note:
        def attempt() -> Note:
            return self._queue.post(self._prepare(self._rig_status(), request)).result()

        for _ in range(_ATTEMPTS - 1):
            with suppress(StaleError):
                return attempt()
        return attempt()
