"""How long `hil --help` takes, and `hil serve` until it is ready, against an interpreter that does nothing."""

import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.report import ratios, spread, table

ROUNDS, HELPS_A_ROUND = 3, 10
HIL = str(Path(sys.executable).with_name("hil"))


def timed(*words: str) -> float:
    began = time.perf_counter()
    subprocess.run(words, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - began


def until_ready(**environment: str) -> float:
    words, began = [HIL, "serve", "bimorph", "--endpoint=tcp://127.0.0.1:*"], time.perf_counter()
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(words, env=os.environ | environment, **pipes) as plant:  # type: ignore[call-overload]
        if not any(line.startswith(b"listening on") for line in plant.stderr):
            sys.exit("hil serve ended before it was ready")
        seconds = time.perf_counter() - began
        plant.terminate()
    return seconds


def measure(scale: float) -> str:
    rounds, bare, helped, warm, cold = math.ceil(ROUNDS * scale), [], [], [], []
    until_ready()
    for _ in range(rounds):
        for _ in range(HELPS_A_ROUND):
            bare.append(timed(sys.executable, "-c", "pass"))
            helped.append(timed(HIL, "--help"))
        warm.append(until_ready())
        with tempfile.TemporaryDirectory() as folder:
            cold.append(until_ready(NUMBA_CACHE_DIR=f"{folder}/numba", PYTHONPYCACHEPREFIX=f"{folder}/python"))
    rows = [
        ["`python -c pass`", spread(bare), "1"],
        ["`hil --help`", spread(helped), spread(ratios(helped, bare))],
        ["`hil serve` to ready, warm", spread(warm), ""],
        ["the same with no bytecode or machine code cached", spread(cold), ""],
    ]
    return table(("", "Seconds", "Ratio"), rows)
