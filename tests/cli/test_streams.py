import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import HIL, PATIENCE_S


def redirected(words, redirection):
    line = f"{shlex.join(HIL)} {words} {redirection}"
    return subprocess.run(line, shell=True, capture_output=True, text=True, timeout=PATIENCE_S)


@pytest.mark.parametrize("redirection", ["2>&-", "2>/dev/full"])
def test_without_standard_error_the_json_is_still_alone(redirection):
    result = redirected("modes paper --json", redirection)
    assert result.returncode == 0 and json.loads(result.stdout)["frequencies_hz"]


def test_a_full_standard_output_is_reported_and_a_closed_one_is_not_written():
    result = redirected("modes paper", ">/dev/full")
    assert (result.returncode, result.stderr) == (
        1,
        "hil: standard output could not be written: No space left on device\n",
    )
    result = redirected("modes paper", ">&-")
    assert (result.returncode, result.stderr) == (0, "")


def test_a_progress_bar_with_no_reader_does_not_cost_the_output(command, monkeypatch):
    monkeypatch.setattr("hil.host.progress._QUICK_S", 0)
    monkeypatch.setattr("hil.host.progress.LOG_EVERY_S", 0)
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as broken, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", broken)
        assert command("simulate", "paper", "--duration=1", "--output=a.csv", "--json").json["ticks"] == 100
    assert len(Path("a.csv").read_text().splitlines()) == 102
