"""The step and a tick on each link, against those of the first release. Each version runs in a process of its own."""

import math
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

RELEASE = "7a7e586"
ROUNDS, BLOCKS = 41, 7
CASES = {
    "a step of `paper`, 100 elements": ("paper", 20_000),
    "a step of `bimorph`": ("bimorph", 20_000),
    "a step of `laminate`": ("laminate", 20_000),
    "a tick with `--link in-process`": ("in-process", 20_000),
    "a tick over `--link direct`": ("direct", 300),
    "a tick over libzmq": ("libzmq", 100),
}
_SHAKEN = {"disturbances": [{"target": "tip-force", "kind": "noise", "amplitude": 0.01}]}


def _build(case: str, stack: ExitStack) -> Callable[[int], object]:
    """Return a function that takes some ticks, with whichever version of `hil` this process imports."""
    import hil

    released = Path(hil.__file__).with_name("runtime").is_dir()

    def internal(then: str, now: str) -> Any:
        module, _, name = (then if released else now).partition(":")
        return getattr(import_module(f"hil.{module}"), name)

    if case in ("paper", "bimorph", "laminate"):
        simulation = internal("runtime.offline:Simulation", "simulation.offline:Simulation")
        rig = simulation(hil.load_config(case), 1, None, False).rig

        def take(ticks: int) -> None:
            last = rig.tick + ticks
            while rig.tick < last and rig.run_closed(last - rig.tick):  # one call stops where its block of rows ends
                pass

        return take
    settings = internal("runtime.cpu:Claim", "host.realtime:RealtimeSettings")(max(os.sched_getaffinity(0)))
    timing_run = internal("runtime.workout:workout", "diagnostics.timing_run:timing_run")
    lockstep = case != "in-process"
    config = hil.load_config("bimorph", _SHAKEN)
    service = stack.enter_context(timing_run(config, case, (settings, settings), threading.Event(), lockstep))
    service.pacer.retime(0, 1e9)  # in one process there is no lockstep, so every tick is made due at once
    return lambda ticks: service.advance(service.rig.tick + ticks)


def _serve(case: str, ticks: int) -> None:
    """For each line of input, print the median microseconds that a tick takes in a few blocks."""
    with ExitStack() as stack:
        take = _build(case, stack)
        for _ in sys.stdin:
            times = []
            for _ in range(BLOCKS):
                began = time.perf_counter()
                take(ticks)
                times.append(1e6 * (time.perf_counter() - began) / ticks)
            time.sleep(0.03)  # until the controller has stopped polling
            print(statistics.median(times), flush=True)


def _in_turns(folders: list[Path], case: str, ticks: int, rounds: int) -> list[list[float]]:
    with ExitStack() as stack:
        start = partial(subprocess.Popen, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        command = [sys.executable, "-P", __file__, case, str(ticks)]
        children = [stack.enter_context(start(command, env={**os.environ, "PYTHONPATH": str(at)})) for at in folders]
        times: list[list[float]] = [[], []]
        for number in range(rounds + 1):
            for index in (0, 1) if number % 2 else (1, 0):
                child = children[index]
                assert child.stdin and child.stdout
                print(file=child.stdin, flush=True)
                times[index].append(float(child.stdout.readline()))
    return [version[1:] for version in times]  # the first round waits for both to start


def measure(scale: float) -> str:
    from benchmarks.report import figure, ratios, spread, table

    root, rows = Path(__file__).parents[1], []
    with tempfile.TemporaryDirectory() as released:
        archive = subprocess.run(["git", "-C", root, "archive", RELEASE], check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", released], input=archive, check=True)
        for label, (case, ticks) in CASES.items():
            then, now = _in_turns([Path(released), root], case, ticks, math.ceil(ROUNDS * scale))
            medians = (figure(statistics.median(times)) for times in (then, now))
            rows.append([label, *medians, spread(ratios(now, then))])
    return table(["", "0.1.0, µs", "Now, µs", "Ratio"], rows)


if __name__ == "__main__":
    _serve(sys.argv[1], int(sys.argv[2]))
