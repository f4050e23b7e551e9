"""Run a controller or a bridge as a child process, as the demo does."""

import pickle
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

from hil.errors import HilError
from hil.host.children import reap, spawn, stop_with_parent

Job = Callable[[threading.Event, Callable[[str], None]], dict[str, Any]]
"""The child's work: a picklable function that takes a stop event and a log function, and returns a summary."""

_SUMMARY_TIMEOUT_S = 10.0


class ControllerProcess:
    """A child process that runs a controller or a bridge as its `job`. Leaving the context kills it.

    If the job fails, `failure` holds the error, and `failed` is called with it from another thread.
    """

    def __init__(self, job: Job, failed: Callable[[HilError], None]) -> None:
        self._child = spawn("hil.host.controller_process")
        self.failure: HilError | None = None
        self._summary: dict[str, Any] | None = None
        self._leaving = False
        self._failed = failed
        self._watcher = threading.Thread(target=self._watch, args=(job,), name="controller-process", daemon=True)

    def __enter__(self) -> Self:
        self._watcher.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._leaving = True
        self._child.kill()
        self._watcher.join()
        reap(self._child)

    def summary(self) -> dict[str, Any] | None:
        """Ask the job to stop, and return its summary. Return None if it failed or did not end in time."""
        assert self._child.stdin
        with suppress(OSError):
            self._child.stdin.close()
        self._watcher.join(_SUMMARY_TIMEOUT_S)
        return self._summary

    def fail(self, error: HilError) -> None:
        """Store the job's first error in `failure`, and call `failed` with that error.

        Later errors are ignored, and so is any error after the `with` block has begun to exit.
        """
        if not (self._leaving or self.failure):
            self.failure = error
            self._failed(error)

    def _watch(self, job: Job) -> None:
        assert self._child.stdin and self._child.stdout
        outcome: HilError | dict[str, Any] = HilError("the controller's process ended unexpectedly")
        with suppress(OSError, EOFError, ValueError):
            pickle.dump(job, self._child.stdin)
            self._child.stdin.flush()
            outcome = pickle.load(self._child.stdout)
        if isinstance(outcome, HilError):
            self.fail(outcome)
        else:
            self._summary = outcome


def _work() -> None:
    stop = threading.Event()
    with suppress(EOFError, BrokenPipeError):
        job: Job = pickle.load(sys.stdin.buffer)
        stop_with_parent(stop)
        try:
            outcome: HilError | dict[str, Any] = job(stop, lambda line: None)
        except HilError as error:
            outcome = error
        with open(1, "wb", buffering=0, closefd=False) as pipe:
            pipe.write(pickle.dumps(outcome))


if __name__ == "__main__":
    _work()
