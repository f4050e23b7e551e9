"""Run cases on local cores or on a Dask cluster, and yield each case's number and row when it is done."""

import logging
import queue
import threading
from collections.abc import Callable, Generator
from contextlib import ExitStack, suppress
from importlib.metadata import version
from typing import Any

from hil.config.spread import Case
from hil.errors import HilError, InputError
from hil.server.worker import ChildLostError, WorkerProcess
from hil.testing.sweep.job import Row, run_case

Results = Generator[tuple[int, Row], None, None]

_CRASHED = Row("crashed", "its worker's process died, and died again when it was retried")
_SLICE_S = 0.1
_CONNECT_S = 10
_MOST_SUBMITTED = 1000


def on_local_cores(job: bytes, cases: dict[int, Case], jobs: int, stop: threading.Event) -> Results:
    """Run the cases in `jobs` worker processes, and yield the number and the result of each case when it is done.

    A process runs one case at a time, so if the process crashes, it is known which case was running.
    """
    waiting = iter(list(cases.items()))
    done = queue.SimpleQueue[tuple[int, Row]]()
    leaving = threading.Event()

    def attempt(worker: WorkerProcess, case: Case) -> Row:
        for _ in range(2):
            with suppress(ChildLostError):
                return worker.call(run_case, job, case)
        return _CRASHED

    def work(worker: WorkerProcess) -> None:
        while not leaving.is_set() and (item := next(waiting, None)):
            done.put((item[0], attempt(worker, item[1])))

    with ExitStack() as stack:
        for _ in range(min(jobs, len(cases))):
            worker = stack.enter_context(WorkerProcess())
            threading.Thread(target=work, args=(worker,), name="sweep", daemon=True).start()
        stack.callback(leaving.set)
        left = len(cases)
        while left and not stop.is_set():
            with suppress(queue.Empty):
                yield done.get(timeout=_SLICE_S)
                left -= 1


def on_dask(
    job: bytes, cases: dict[int, Case], scheduler: str, stop: threading.Event, log: Callable[[str], None]
) -> Results:
    """Run the cases on the Dask cluster at the address `scheduler`. A case whose worker dies is tried once more."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask; in the checkout, pip install '.[dask]'") from None
    logging.getLogger("distributed").setLevel(logging.ERROR)
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{scheduler}: no Dask scheduler answers there: {error}") from None
    with client:
        _check_workers(client, log)
        waiting = iter(cases)
        finished = queue.SimpleQueue[Any]()
        running: dict[Any, tuple[int, bool]] = {}  # a future → its case, and whether it is a retry

        def submit(number: int, again: bool) -> None:
            future = client.submit(run_case, job, cases[number], pure=False)
            running[future] = number, again
            future.add_done_callback(finished.put)

        while not stop.is_set():
            while len(running) < _MOST_SUBMITTED and (number := next(waiting, None)) is not None:
                submit(number, False)
            if not running:
                return
            try:
                future = finished.get(timeout=_SLICE_S)
            except queue.Empty:
                continue
            number, again = running.pop(future)
            try:
                row = future.result()
            except distributed.KilledWorker:
                # The case may only have shared its worker with one that crashed.
                if again:
                    yield number, _CRASHED
                else:
                    submit(number, True)
            except Exception as error:  # a lost scheduler shows in many ways
                raise HilError(f"{scheduler}: the cluster failed: {type(error).__name__}: {error}") from None
            else:
                yield number, row


def _check_workers(client: Any, log: Callable[[str], None]) -> None:
    found = client.run(version, "piezo-hil", on_error="return")
    if not found:
        log("the cluster has no worker yet; waiting for one")
    for worker, theirs in found.items():
        if theirs != (ours := version("piezo-hil")):
            has = f"piezo-hil {theirs}" if isinstance(theirs, str) else "no piezo-hil"
            raise InputError(f"the Dask worker at {worker} has {has}; install piezo-hil {ours} on every worker")
