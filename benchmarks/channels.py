"""Rigs with named channels: their step against the paper's, and their missed deadlines against the bimorph's."""

import math
import re
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import hil
from benchmarks.real_time import free_endpoint
from benchmarks.report import figure, ratios, spread, table
from benchmarks.served import missed_share, serve
from hil.simulation.offline import Simulation

ROUNDS, CALLS, TICKS = 61, 20, 1000
SERVED_ROUNDS, SERVED_S = 3, 15
BASELINE = "`paper`, with its two channels and its law"
_KINDS = ("displacement", "velocity", "acceleration", "strain")


def named(count: int, shunts: int = 0) -> hil.Config:
    """Return a damped strip with `count` driven patches, and as many sensors. No two parts share a coordinate."""
    pitch = 0.5 / count
    sheet = {"length": pitch, "thickness": 2.5e-4, "material": "PZT-5A"}
    keys: dict[str, Any] = {"initial.tip_deflection": 1e-3, "loop": {"time_step": 1e-5, "integrator": "exponential"}}
    keys["beam"] = {"length": 0.5, "width": 0.04, "layers": [{"material": "aluminium", "thickness": 3e-3}]}
    keys["beam.damping_ratio"] = 1e-6
    for n in range(count):
        keys[f"patch.top{n}"] = {"side": "top", "start": n * pitch, **sheet}
        keys[f"actuator.a{n}.patch"] = f"top{n}"
        kind = _KINDS[n % len(_KINDS)]
        keys[f"sensor.s{n}"] = {"kind": kind, "at": (n + 0.5) * pitch, "side": "top" if kind == "strain" else None}
    for n in range(shunts):
        keys[f"patch.bottom{n}"] = {"side": "bottom", "start": n * pitch, **sheet}
        keys[f"shunt.r{n}"] = {"patch": f"bottom{n}", "resistance": 1e9}
    return hil.Config().updated(keys)


def measure(scale: float) -> str:
    return f"{_steps(scale)}\n\n{_deadlines(scale)}"


def _deadlines(scale: float) -> str:
    """Serve each rig in turn at 1 kHz to the example controller of docs/protocol.md, and record every tick."""
    page = (Path(__file__).parents[1] / "docs" / "protocol.md").read_text(encoding="utf-8")
    example = re.findall(r"```python\n(# many_channels.py.*?)```", page, re.DOTALL)[0]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        rig = Path(folder, "rig.toml")
        named(8).updated({"beam.damping_ratio": 0.01}).save(rig)
        controller = [sys.executable, "-c", example.replace("GAIN = 1.0", "GAIN = 1e-6")]
        options = [f"--output={folder}/run.mcap", "--overwrite"]
        for link in ("libzmq", "direct"):
            missed: dict[str, list[float]] = {"bimorph": [], str(rig): []}
            for _ in range(SERVED_ROUNDS):
                for config, shares in missed.items():
                    run = serve(link, free_endpoint(), 1e3, SERVED_S * scale, options, config=config, own=controller)
                    if run["stop_reason"] != "duration":
                        sys.exit(f"the run ended early: {run['trip_cause']}")
                    shares.append(100 * missed_share(run))
            rows.append([link, *map(spread, missed.values())])
    return table(["Link, at 1 kHz", "`bimorph`, % missed", "8 and 8, % missed"], rows)


def _steps(scale: float) -> str:
    configs = {
        BASELINE: hil.load_config("paper"),
        "1 sensor and 1 actuator": named(1),
        "8 and 8": named(8),
        "8 and 8, with a shunt": named(8, shunts=1),
        "64 and 64": named(64),
    }
    rigs = {name: Simulation(config, 1, None, False).rig for name, config in configs.items()}
    times: dict[str, list[float]] = {name: [] for name in rigs}
    for _ in range(math.ceil(ROUNDS * scale)):
        for name, rig in rigs.items():
            first, began = rig.tick, time.perf_counter()
            for _ in range(CALLS):
                rig.run_closed(TICKS)
            times[name].append(1e6 * (time.perf_counter() - began) / (rig.tick - first))
    rows = [[name, figure(statistics.median(own)), spread(ratios(own, times[BASELINE]))] for name, own in times.items()]
    return table(["Rig", "µs a step", "÷ the paper's"], rows)
