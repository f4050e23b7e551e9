"""A whole `hil sweep` of 10 s cases at 1 kHz, against a loop that only builds each case's rig and steps it."""

import json
import math
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks.report import figure, spread, table
from hil.config.files import shipped_folder
from hil.config.schema import controller_of
from hil.config.spread import Case, case_config
from hil.control.law import Law
from hil.simulation.rig import Rig
from hil.testing.scenario import load_scenario
from hil.testing.sweep.cases import make_cases

CASES, ROUNDS = 1000, 3
SCENARIO = shipped_folder() / "scenarios/09-stability.toml"
SPREADS = ("beam.layers[1].thickness=10%", "tip.mass=20%", "gain=20%", "loop.delay_ticks=0..3")


def bare(cases: list[Case]) -> float:
    """With no certificate, no trace kept, no verdict, and everything imported and compiled beforehand."""
    scenario, began = load_scenario(SCENARIO), time.perf_counter()
    ticks = scenario.ticks
    for case in cases:
        config = case_config(scenario.config, case)
        rig = Rig(config)
        rig.follow(Law(controller_of(config), rig.interface))
        rig.observe()
        while rig.tick < ticks:
            if not rig.run_closed(ticks - rig.tick):
                sys.exit(f"a case ended early: {rig.trip_cause}")
    return time.perf_counter() - began


def swept(count: int, *flags: str) -> float:
    """From the command's start to its end, with its table and its map."""
    words = [sys.executable, "-m", "hil", "sweep", str(SCENARIO), f"--cases={count}", "--json", *flags]
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        done = subprocess.run([*words, *(f"--vary={one}" for one in SPREADS)], cwd=folder, capture_output=True)
        seconds = time.perf_counter() - began
    if json.loads(done.stdout).get("passed") != count:
        sys.exit(done.stderr.decode())
    return seconds


def measure(scale: float) -> str:
    cases = make_cases(load_scenario(SCENARIO).config, (), SPREADS, math.ceil(CASES * scale), 0)
    bare(cases[:1])
    rounds = [(bare(cases), swept(len(cases), "--jobs=1"), swept(len(cases))) for _ in range(ROUNDS)]
    rows = []
    for index, label in enumerate(("bare set-up and stepping", "`hil sweep --jobs 1`", "`hil sweep`, on every core")):
        seconds = statistics.median(one[index] for one in rounds)
        rows.append(
            [label, figure(seconds), figure(len(cases) / seconds), spread([one[index] / one[0] for one in rounds])]
        )
    return table(("", "Seconds", "Cases a second", "Ratio"), rows)
