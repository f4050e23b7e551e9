"""`hil sweep`: its cases, its verdicts, and what it survives."""

import csv
import signal
import sys
from pathlib import Path

import pytest

import hil
from hil.testing.sweep.cases import make_cases
from tests.support.processes import free_ports, gone, until
from tests.support.scenarios import ROOT, SHIPPED, fault, write

STABILITY = SHIPPED / "09-stability.toml"
THICKNESS = "beam.layers[1].thickness"
TOLERANCES = ("--vary", f"{THICKNESS}=20%", "--vary", "tip.mass=30%", "--vary", "loop.delay_ticks=0..8")

# The example's class, but for the case with two ticks of delay.
ODD = f"""
import os, pathlib, sys, time
sys.path.append({str(ROOT / "examples")!r})
from controller_class import Damper

class Crashing(Damper):
    def __init__(self, plant):
        if plant.delay_ticks == 2:
            os._exit(9)
        super().__init__(plant)

class Stalling(Damper):
    def __init__(self, plant):
        if plant.delay_ticks == 2 and os.path.exists("stall"):
            os.rename("stall", "stalling")
            pathlib.Path("pid").write_text("%d %d" % (os.getpid(), os.getppid()))
            os.rename("pid", "stalled")
            time.sleep(300)
        super().__init__(plant)
"""


def cases(grids=(), spreads=(), draws=None, seed=0):
    return make_cases(hil.load_config("bimorph"), grids, spreads, draws, seed)


def table(folder):
    with Path(folder, "table.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_grid_is_every_combination_in_si():
    found = cases(["tip.mass=10 g..20 g:3", "loop.delay_ticks=1..2", "loop.integrator=exponential"])
    assert [tuple(case.values()) for case in found] == [
        (mass, delay, "exponential") for mass in (0.01, 0.015, 0.02) for delay in (1, 2)
    ]


def test_tolerances_fill_their_range_and_follow_their_seed_alone():
    spreads = [f"{THICKNESS}=10%", "loop.delay_ticks=1..3"]
    found = cases(spreads=spreads, draws=500)
    shares = [case[THICKNESS] / 0.14e-3 for case in found]
    assert 0.9 <= min(shares) < 0.905 and 1.095 < max(shares) <= 1.1
    assert {case["loop.delay_ticks"] for case in found} == {1, 2, 3}
    assert cases(spreads=spreads[::-1], draws=20) == found[:20] != cases(spreads=spreads, draws=20, seed=1)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ((), "give a --grid or a --vary"),
        (("--grid", "tip.mas=1,2"), "tip.mass"),
        (("--grid", "tip.mass=1..2"), "how many values"),
        (("--grid", "tip.mass=-1,2"), "tip.mass is -1"),
        (("--vary", "loop.delay_ticks=10%"), "give a range"),
        (("--grid", "tip.mass=10,12,14 g"), "10 has no unit"),
        (("--vary", "gain=100%"), "below 100%"),
        (("--vary", "gain=1%", "--grid", "gain=1,2"), "twice"),
        (("--vary", "gain=1%", "--command", "mine"), "not the one under test"),
        (("--grid", "gain=1,2", "--cases", "5"), "needs a --vary"),
    ],
)
def test_a_sweep_that_makes_no_sense_is_refused_before_it_writes_anything(command, flags, complaint):
    assert complaint in command("sweep", STABILITY, *flags, status=2).err
    assert not list(Path().iterdir())


def test_a_sweep_over_delay_finds_the_boundary_of_the_margins_and_its_worst_case_runs_again(command):
    found = command("sweep", STABILITY, "--grid", "loop.delay_ticks=0..12", "--folder", "out", "--json", status=1).json
    longest = hil.margins("bimorph")["max_delay_ticks"]
    assert [row["status"] for row in table("out")] == ["passed"] * (longest + 1) + ["failed"] * (12 - longest)
    for row in found["table"]:
        predicted = hil.margins(hil.load_config("bimorph", {"loop.delay_ticks": row["loop.delay_ticks"]}))[
            "growth_rate"
        ]
        assert row["growth_rate"] == pytest.approx(predicted, rel=0.01)  # the energy ripples within a period
    assert found["pass_rate"] == (longest + 1) / 13 and Path("out/map.png").stat().st_size
    assert found["worst"]["growth_rate"] == max(row["growth_rate"] for row in found["table"])
    again = command("test", "out/worst-scenario.toml", "--json", status=1).json
    assert again["scenarios"][0]["expectations"][0]["measured"] == found["worst"]["growth_rate"]
    assert "--overwrite" in command("sweep", STABILITY, "--grid", "gain=1,2", "--folder", "out", status=2).err


def test_a_case_that_crashes_is_recorded_and_the_rest_are_judged(command):
    Path("odd.py").write_text(ODD)
    path = write(expect=[{"kind": "peak", "max": 1, "name": "=1+1"}])
    words = "sweep", path, "--grid", "loop.delay_ticks=0..4", "--controller", "odd.py:Crashing", "--folder", "out"
    found = command(*words, "--json", status=1).json
    assert [row["status"] for row in table("out")] == ["passed", "passed", "crashed", "passed", "passed"]
    assert found["rerun"] == "hil test out/worst-scenario.toml --controller odd.py:Crashing"
    assert (found["crashed"], found["failed"], found["pass_rate"]) == (1, 1, 0.8) and "'=1+1" in table("out")[0]


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_sweep_goes_on_where_it_stopped(start, command, how):
    Path("odd.py").write_text(ODD)
    Path("stall").touch()
    words = "sweep", write(), "--controller", "odd.py:Stalling", "--jobs", "1", "--folder", "out", "--grid"
    first = start(*words, "loop.delay_ticks=0..4")
    until(lambda: Path("stalled").exists() and Path("out/unfinished.jsonl").read_text().count("\n") == 3)
    first.child.send_signal(how)
    first.finish(status=1 if how == signal.SIGINT else -how)
    until(lambda: all(map(gone, Path("stalled").read_text().split())))  # the class's process, and its worker
    assert "unfinished sweep of another" in command(*words, "loop.delay_ticks=0..5", status=2).err
    assert command(*words, "loop.delay_ticks=0..4", "--json").json["resumed"] == 2
    resumed = table("out")
    command(*words, "loop.delay_ticks=0..4", "--overwrite")
    assert resumed == table("out") and len(resumed) == 5


@pytest.fixture
def cluster(start):
    """A real scheduler's address, and its two workers."""
    dask, local = (sys.executable, "-m", "dask"), ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0")
    address = f"tcp://127.0.0.1:{(port := free_ports(1)[0])}"
    start("scheduler", "--port", port, "--no-dashboard", *local, program=dask).expect("Scheduler at")
    flags = "--no-nanny", "--no-dashboard", "--local-directory", ".", *local
    workers = [start("worker", address, "--nthreads", threads, *flags, program=dask) for threads in (1, 2)]
    for worker in workers:
        worker.expect("Registered to")
    return address, workers


def test_dask_gives_the_local_table_though_a_worker_is_killed_in_mid_case(cluster, start, command):
    address, workers = cluster
    Path("odd.py").write_text(ODD)
    path = write(timeline=[fault("sensor", "noise", value=1e-8)], expect=[{"kind": "rms", "max": "70 µm"}])
    for name, flags in (("built-in", ("--vary", "gain=20%")), ("class", ("--controller", "odd.py:Stalling"))):
        words = "sweep", path, *TOLERANCES, "--cases", 16, *flags
        command(*words, "--folder", name, status=1)
        Path("stall").touch()
        remote = start(*words, "--folder", f"{name}-dask", "--scheduler", address)
        if name == "class":
            until(Path("stalled").exists)
            (victim,) = (
                worker for worker in workers if worker.child.pid == int(Path("stalled").read_text().split()[1])
            )
            victim.child.kill()
        assert 0 < remote.finish(status=1)["passed"] < 16
        Path("stall").unlink(missing_ok=True)
        for file in ("table.csv", "worst.toml"):
            assert Path(f"{name}-dask", file).read_bytes() == Path(name, file).read_bytes()
        assert {row["status"] for row in table(name)} == {"passed", "failed"}
