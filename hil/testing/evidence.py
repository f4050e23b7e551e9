"""Write the evidence of a failed test: its recording, a plot, and its controller's output."""

import re
import zlib
from pathlib import Path

import numpy as np

from hil.errors import HilError
from hil.host.files import replacing
from hil.plots.evidence import Panel, plot_evidence
from hil.telemetry.channel_charts import motion_column
from hil.telemetry.decay import plant_energy
from hil.telemetry.files import make_folder
from hil.telemetry.payloads import run_info
from hil.telemetry.recorder import Recorder
from hil.testing.measures import Check, goal, judged_columns
from hil.testing.runs import TestRun

_MOST_PANELS = 6
_DRAWN = {"growth-rate": "beam_energy", "missed-answers": "missed"}


def file_stem(name: str) -> str:
    """Turn a test's name into a file name.

    If the name had to be changed or shortened, a checksum is added, so that two tests do not get the same file name.
    """
    plain = re.sub(r"[^\w.-]+", "-", name).strip("-.").encode()[-150:].decode(errors="ignore")
    return plain if plain == name else f"{plain or 'test'}-{zlib.crc32(name.encode(errors='replace')):08x}"


def keep_evidence(test_run: TestRun, checks: list[Check], folder: Path, name: str) -> list[str]:
    """Write a failed test's recording, plot and controller output to `folder`, and return the paths of the files.

    Files of the same names, from an earlier run of the test, are replaced.
    """
    stem = file_stem(name)
    trace = test_run.trace
    make_folder(folder)
    kept = []
    if len(trace["tick"]) > 1 or checks:
        recorder = Recorder(folder / f"{stem}.mcap", True, run_info(test_run.config, name, test_run.rig.layout))
        for event in test_run.events:
            recorder.add_message("events", event)
        recorder.add(np.column_stack([trace.get(column, trace["tick"] * np.nan) for column in test_run.rig.columns]))
        recorder.close()
        if recorder.error:
            raise HilError(recorder.error)
        panels = [_panel(one, test_run) for one in checks if not one.passed][:_MOST_PANELS]
        changes = [event["time"] for event in test_run.events if event["kind"] == "changed"]
        plot_evidence(trace, panels, changes, name, folder / f"{stem}.png", test_run.rig.layout.units)
        kept += [recorder.path, folder / f"{stem}.png"]
    if test_run.output:
        kept.append(folder / f"{stem}.log")
        with replacing(kept[-1]) as file:
            file.write(test_run.output.encode())
    return [str(path) for path in kept]


def _panel(failed: Check, test_run: TestRun) -> Panel:
    wanted = failed.expectation
    trace = test_run.trace
    drawn = motion_column(trace) if wanted.kind == "trip" else _DRAWN.get(wanted.kind)
    wished = [drawn] if drawn else judged_columns(wanted, trace)
    names = [name for name in wished if name in trace] or ["beam_energy"]
    curves = {name: trace[name] for name in names}
    centre = wanted.target or 0.0
    reach = wanted.max if wanted.kind in ("peak", "rms", "voltage", "tracking-error") else None
    if wanted.kind == "growth-rate" and "shunt_energy" in trace:
        curves = {"beam_energy + shunt_energy": plant_energy(trace)}
    elif wanted.kind == "tracking-error":
        curves = {f"{names[0]} less its plan": trace[names[0]] - trace[names[0].replace("tip", "planned")]}
    elif wanted.kind in ("settling-time", "overshoot"):
        rows = trace["time"] <= (wanted.until or np.inf)
        centre = goal(wanted, {name: values[rows] for name, values in trace.items()})
        reach = wanted.band or 0.0
    levels = [] if reach is None else sorted({centre - reach, centre + reach})
    title = f"{wanted.title}: {failed.show(failed.measured)}, expected {failed.limit}"
    return Panel(title, test_run.rig.layout.units[names[0]], curves, levels, (wanted.after, wanted.until), failed.time)
