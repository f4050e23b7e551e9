import csv
import errno
import os
from pathlib import Path

import numpy as np
import pytest

import hil
from tests.support.rigs import assert_same_bits

FIXED_COLUMNS = (
    "tick,time,tip_angle,tip_deflection,charge_angle,charge_deflection,voltage_angle,voltage_deflection,beam_energy,"
)
UNSTABLE = ("--set", "loop.coupling=sampled", "--set", "loop.delay_ticks=2")


def test_csv_and_npz_hold_the_trace_with_every_digit(command):
    expected = hil.simulate("paper", 100).trace
    summary = command("simulate", "paper", "--duration", 100, "--output", "a.csv", "--json").json
    command("simulate", "paper", "--duration", 100, "--output", "a.npz")
    assert (summary["ticks"], summary["stop_reason"]) == (10_000, "duration") and summary["wall_s"] > 0
    text = Path("a.csv").read_text()
    assert text.startswith(FIXED_COLUMNS)
    header, *rows = csv.reader(text.splitlines())
    assert_same_bits(dict(zip(header, np.array(rows, float).T, strict=True)), expected)
    assert [row[0] for row in rows] == [str(tick) for tick in range(10_001)]
    with np.load("a.npz") as file:
        assert_same_bits(dict(file), expected)


@pytest.mark.parametrize(
    ("duration", "rows"), [(0, 1), (0.004, 1), (0.07, 8), (0.29, 30), (10.23, 1024), (10.24, 1025)]
)
def test_a_run_has_one_row_more_than_its_rounded_ticks(duration, rows):
    trace = hil.simulate("paper", duration).trace
    assert trace["time"].tolist() == [tick * 0.01 for tick in range(rows)]
    assert trace["voltage_angle"][0] == 0


def test_an_existing_output_is_kept_unless_overwriting_is_asked_for(command):
    Path("a.csv").write_text("precious")
    words = ("simulate", "paper", "--duration", 1, "--output", "a.csv")
    assert "--overwrite" in command(*words, status=2).err
    assert Path("a.csv").read_text() == "precious"
    command(*words, "--overwrite")
    assert Path("a.csv").read_text().startswith(FIXED_COLUMNS)


def test_a_full_disk_keeps_the_old_file_and_the_summary(command, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    Path("a.npz").write_text("precious")
    result = command("simulate", "paper", "--duration", 1, "--output", "a.npz", "--overwrite", "--json", status=1)
    assert "No space left" in result.json["error"] and result.json["ticks"] == 100
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("a.npz", "precious")]


def test_a_tripped_run_exits_1_with_its_cause_and_its_file(command):
    result = command("simulate", "paper", "--duration", 1000, *UNSTABLE, "--output", "a.npz", "--json", status=1)
    assert result.json["stop_reason"] == "tripped" and "limits." in result.json["trip_cause"]
    assert "SPR does not prove a sampled loop stable" in result.err
    with np.load("a.npz") as file:
        assert file["tick"][-1] == result.json["ticks"] < 100_000


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("simulate paper", "--duration"),
        ("simulate paper --duration -1", "not negative"),
        ("simulate paper --duration nan", "finite"),
        ("simulate paper --duration 1e300", "more than"),
        ("simulate paper --duration 1 --output a.xlsx", "must be .csv, .npz, .mat, .parquet or .mcap"),
        ("simulate paper --duration 1 --output missing/a.csv", "cannot be written"),
        ("simulate paper --duration 1 --plot a.gif", "must be .png"),
        ("simulate paper --duration 1 --set loop.timestep=1", "did you mean loop.time_step"),
        ("serve paper --endpoint 5555", "tcp://HOST:PORT"),
        ("serve paper --speed 0", "service.speed is 0.0"),
        ("serve paper --allow-unverified --require-verified", "not allowed with"),
        ("controller paper --cpu 9999", "the CPU is 9999"),
        ("verify nowhere.toml", "no such file"),
        ("fly", "invalid choice"),
    ],
)
def test_bad_input_exits_2_with_its_cause(command, words, message):
    result = command(*words.split(), "--json", status=2)
    assert message in result.json["error"] and message in result.err


def test_modes_lists_frequencies_in_hertz(command):
    assert command("modes", "bimorph", "--count", 2, "--json").json["frequencies_hz"] == [
        pytest.approx(45.703, abs=5e-4),  # computed from the layers; see docs/validation.md
        hil.frequencies_hz("bimorph")[1],
    ]
    assert len(command("modes", "paper", "--set", "beam.elements=1").out.splitlines()) == 3


def test_verify_prints_the_certificate(command):
    channels = command("verify", "paper", "--json").json["channels"]
    assert list(channels) == ["angle", "deflection"]
    assert (channels["angle"]["verdict"], channels["angle"]["min_real_part"]) == ("spr", 0.02)
    assert channels["angle"]["certificate"].keys() >= {"A", "b", "c", "d", "P", "epsilon", "delta"}


@pytest.mark.parametrize(
    ("channel", "words"),
    [
        ("{ k = -1, d = 1 }", "negative and not passive"),
        ("{ numerator = [1], denominator = [1, 0] }", "positive-real"),
        ("{ numerator = [1, 0], denominator = [1, 0, 4] }", "pole on the imaginary axis"),
        ("{ numerator = [1], denominator = [1, -2] }", "unstable pole at s = 2"),
        ("{ numerator = [1], denominator = [1, 1, 1] }", "which adds 0.34 to G"),
        ("{}", "positive-real"),
    ],
)
def test_verify_exits_1_unless_every_channel_passes_and_still_plots(command, channel, words):
    assert words in command("verify", "paper", "--set", f"controller.deflection={channel}", "--plot", status=1).out
    assert Path("hil-verify.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "status"),
    [(["--duration=0"], 0), (["--duration=1", "--set=initial=none"], 0), (["--duration=1000", *UNSTABLE], 1)],
)
def test_any_run_can_be_plotted(command, words, status):
    command("simulate", "paper", *words, "--plot", "a.svg", status=status)
    assert "tip deflection (m)" in Path("a.svg").read_text(encoding="utf-8")


def test_a_configs_name_stays_text_in_the_plot(command):
    Path("$x_{$.toml").write_text("[beam]\nlength=1\nmass_per_length=1\nflexural_rigidity=1\n[loop]\ntime_step=1")
    command("simulate", "$x_{$.toml", "--duration=3", "--plot=a.svg")
    assert "$x_{$" in Path("a.svg").read_text(encoding="utf-8")
