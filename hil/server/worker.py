"""A child process for slow work, such as verifying a controller's declared model, so that it cannot delay a tick.

Requests and replies are pickled over the child's standard input and output.
"""

import os
import pickle
import select
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

from hil.errors import HilError, InputError
from hil.host.children import reap, spawn
from hil.libraries import load_control

if TYPE_CHECKING:
    from hil.analysis.hardware import Hardware
    from hil.config.controller_model import ControllerModel
    from hil.control.verdict import Verification

    Findings = tuple[ControllerModel, Verification, list[str]]
    """A parsed controller model, its verdicts, and any warnings that its sampled loop is unstable."""

T = TypeVar("T")


class ChildLostError(HilError):
    """The worker's child process ended without an answer. The next call starts a new child."""


class WorkerProcess:
    """A child process that runs slow functions, one at a time, on any core except `avoid_cpu`.

    The child starts to import python-control at once, and the caller does not wait for that.
    """

    def __init__(self, avoid_cpu: int | None = None) -> None:
        self._child = spawn("hil.server.worker", avoid_cpu)
        self._avoid_cpu = avoid_cpu
        self._closed = False
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._closed = True
        reap(self._child)

    def check(self, model: Any, hardware: "Hardware") -> "Findings":
        """Verify a controller's declared `model` and its loop on `hardware`. A malformed model is an InputError."""
        return self.call(_check, model, hardware)

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """Run `function` in the child, and wait for its result. A HilError in the child is raised again here."""
        with self._lock:
            if self._child.poll() is not None and not self._closed:
                reap(self._child)
                self._child = spawn("hil.server.worker", self._avoid_cpu)
            assert self._child.stdin and self._child.stdout
            try:
                self._child.stdin.write(pickle.dumps((function, arguments)))
                self._child.stdin.flush()
                reply: HilError | T = pickle.load(self._child.stdout)
            except RecursionError:
                raise InputError("the model is nested too deeply") from None
            except (OSError, EOFError, ValueError, pickle.UnpicklingError):
                reap(self._child)
                raise ChildLostError("the process that verifies controllers ended without an answer") from None
        if isinstance(reply, HilError):
            raise reply
        return reply


class InProcessWorker:
    """A replacement for WorkerProcess that verifies models in this process.

    Verification here could delay a tick. Use this class only if no tick has a deadline until the controller has
    connected.
    """

    def check(self, model: Any, hardware: "Hardware") -> "Findings":
        """Verify a controller's declared `model`, as `WorkerProcess.check` does."""
        return _check(model, hardware)


def _check(model: Any, hardware: "Hardware") -> "Findings":
    from hil.analysis.margins import instability
    from hil.analysis.verification import verify_on
    from hil.config.controller_model import parse_declared_model

    controller = parse_declared_model(model)
    verification = verify_on(hardware, controller)
    if verification.loop:  # its large matrices would hold up the tick while the plant's process unpickles them
        verification = replace(verification, loop=replace(verification.loop, certificate=None))
    return controller, verification, instability(hardware, controller, verification.passed)


def _end_with_parent() -> None:
    """Exit when the parent closes this process's standard input.

    The process exits even in the middle of a call, because in a sweep a call may run the user's code.
    """
    hang_up = select.poll()
    hang_up.register(0, select.POLLHUP)
    hang_up.poll()
    os._exit(0)


def _serve() -> None:
    threading.Thread(target=_end_with_parent, name="parent", daemon=True).start()
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a library that prints must not corrupt the replies

    import hil.simulation.changes  # noqa: F401 - loaded now, so that the first command is quick

    with suppress(HilError):  # the first call that needs python-control reports the error
        load_control()

    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError), replies:
        while True:
            function, arguments = pickle.load(sys.stdin.buffer)
            try:
                reply = function(*arguments)
            except HilError as error:
                reply = error
            except MemoryError:
                reply = HilError("there is not enough memory for that; use fewer elements")
            replies.write(pickle.dumps(reply))
            replies.flush()


if __name__ == "__main__":
    _serve()
