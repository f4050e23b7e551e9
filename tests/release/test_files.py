"""The configs, scenarios, recordings, keys and journals that users have stored open whole and mean the same."""

import csv
import json
import shutil
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import hil
from tests.release.uses import COUPLINGS, SHIPPED, STORED, SWEEP, arithmetic, digests, keys, serve, stored
from tests.support.processes import load

each_recording = pytest.mark.parametrize("coupling", COUPLINGS)


def columns_beyond(share, trace, released, peaks):
    """Name the columns that differ from the released ones by more than that share of their peak."""
    peaks = {**peaks, "energy_residual": peaks["beam_energy"]}  # the residual itself is rounding noise
    return [
        name
        for name, values in released.items()
        if not np.allclose(trace[name], values, rtol=0, atol=share * peaks[name], equal_nan=True)
    ]


def test_a_scenario_measures_what_it_did(command):
    [result] = command("test", "scenario.toml", "--json").json["scenarios"]
    measured = [(found["name"], found["measured"]) for found in result["expectations"]]
    assert measured == [(name, pytest.approx(value, rel=1e-9, abs=0)) for name, value in stored("scenario")["measured"]]


def test_a_configs_keys_are_read_as_the_same_attributes():
    config, released = hil.load_config("rig.toml"), stored("scenario")["attributes"]
    close = {key: pytest.approx(was, rel=1e-12, abs=0) for key, was in released.items() if isinstance(was, float)}
    assert {key: attrgetter(key)(config) for key in released} == released | close


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_config_gives_the_same_trace(name):
    released, trace = stored(f"trace-{name}"), hil.simulate(f"{name}.toml", SHIPPED[name]).trace
    columns = released["columns"]
    assert [column for column in trace if column in columns] == list(columns)
    assert len(trace["tick"]) == released["rows"]
    thinned = {column: trace[column][:: released["every"]] for column in columns}
    values, peaks = ({column: facts[key] for column, facts in columns.items()} for key in ("values", "peak"))
    assert columns_beyond(1e-10, thinned, values, peaks) == []


@each_recording
def test_a_recording_opens_whole(coupling):
    released, run = stored("recordings")[coupling], hil.read_recording(STORED / f"{coupling}.mcap")
    assert digests(run.trace).items() >= released["columns"].items()
    assert [[event["kind"], event["tick"]] for event in run.events] == released["events"]
    assert run.summary["energy"].items() >= released["energy"].items()


@each_recording
def test_a_recording_exports_every_bit(coupling, command):
    released = stored("recordings")[coupling]
    printed = command("export", STORED / f"{coupling}.mcap", "run.npz", "--json").json
    assert digests(load("run.npz")).items() >= released["columns"].items()
    assert keys(printed) >= set(released["export"])


@pytest.mark.parametrize("ending", ["csv", "mat", "parquet", "mcap"])
def test_a_recording_exports_to_the_other_formats(ending, command):
    printed = command("export", STORED / "sampled.mcap", f"run.{ending}", "--json").json
    assert printed["rows"] == stored("recordings")["sampled"]["rows"]


@each_recording
def test_a_recording_is_reported(coupling, command):
    printed = command("report", STORED / f"{coupling}.mcap", "--output", "run.html", "--json").json
    assert "</html>" in Path("run.html").read_text(encoding="utf-8")
    assert keys(printed) >= set(stored("recordings")[coupling]["report"])


@each_recording
def test_a_recording_replays(coupling, start):
    """Status 0 means the same bits, which are promised only on the same kind of processor with the same libraries."""
    released, path = stored("recordings"), STORED / f"{coupling}.mcap"
    replay = start("replay", path, "--output", "again.npz")
    replay.wait()
    printed = replay.finish(0 if arithmetic() == released["arithmetic"] else replay.child.returncode)
    assert printed["changes"] == released[coupling]["changes"]
    assert keys(printed) >= set(released[coupling]["replay"])
    recorded = hil.read_recording(path).trace
    peaks = {name: np.nanmax(np.abs(values)) for name, values in recorded.items()}
    assert columns_beyond(1e-9, load("again.npz"), recorded, peaks) == []


def test_key_files_let_a_controller_into_a_plant(start):
    """They are throw-away test keys. Git keeps no file modes, so the copies are given theirs."""
    for path in (STORED / "keys").glob("*.key*"):
        Path(shutil.copy(path, path.name)).chmod(0o600)
    plant = serve(start, "bimorph.toml", 10, "--key", "plant.key_secret", "--allow", "client.key")
    shown = ("--key", "client.key_secret", "--server-key", "plant.key")
    start("controller", "bimorph.toml", "--endpoint", plant.endpoint(), *shown).finish()
    assert plant.finish()["ticks"] == 10


def rms_by_case(table):
    with Path(table).open(encoding="utf-8") as file:
        return [float(value) for row in csv.DictReader(file) for name, value in row.items() if name.startswith("rms")]


def test_a_cut_sweep_is_resumed_with_its_stored_rows(command):
    """One stored value is replaced, so that a row which is kept can be told from one which is run again."""
    journal, released = (STORED / "unfinished.jsonl").read_text(), rms_by_case(STORED / "sweep-table.txt")
    Path("cut").mkdir()
    Path("cut/unfinished.jsonl").write_text(journal.replace(json.dumps(released[0]), "0.000125"))
    printed = command(*SWEEP, "--jobs", 1, "--folder", "cut", "--json").json
    assert printed["resumed"] == 2
    assert rms_by_case("cut/table.csv") == pytest.approx([0.000125, *released[1:]], rel=1e-9, abs=0)
    assert keys(printed) >= set(stored("sweep")["keys"])
