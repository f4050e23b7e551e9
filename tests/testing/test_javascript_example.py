"""The example in examples/javascript, installed with npm and run by `hil test`."""

import os
import shlex
import shutil
import subprocess

import pytest

from tests.support.firmware import need
from tests.support.scenarios import ROOT

HELD = [
    *("hello", "ready", "drive", "reset", "join", "repeat", "overtaken", "gap"),
    *("numbers", "unknown-keys", "trailing-items", "resume", "bye"),
]
RING_DOWN = str(ROOT / "configs/scenarios/01-ring-down.toml")


def install(folder):
    need("node", "npm")
    for name in ("controller.mjs", "package.json"):
        shutil.copy(ROOT / "examples/javascript" / name, folder)
    give_up = pytest.fail if os.environ.get("HIL_NO_SKIPS") else pytest.skip
    try:
        words = ["npm", "install", "--no-audit", "--no-fund"]
        subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=180, check=True)
    except (subprocess.CalledProcessError, subprocess.TimeoutExpired) as error:
        give_up(f"it needs the example's npm packages: {error}\n{error.stderr}")


def node(script):
    return "--command", shlex.join(["node", str(script), "{endpoint}"])


# This is one test so that the packages are installed once, however many workers share the suite.
def test_the_javascript_example_keeps_the_rules_and_damps_the_bimorph_as_its_model_says(command, tmp_path):
    install(tmp_path)
    example = tmp_path / "controller.mjs"

    report = command("test", "conformance", "--json", *node(example)).json
    statuses = {entry["rule"]: entry["status"] for entry in report["rules"]}
    assert statuses == dict.fromkeys(HELD, "held") | {"tune": "not tried"}
    assert report["conforms"]

    [scenario] = command("test", RING_DOWN, "--json", *node(example)).json["scenarios"]
    assert (scenario["status"], scenario["warnings"]) == ("passed", [])

    # A copy that declares another gain gets a warning, so having none means that the model matched.
    wrong = tmp_path / "wrong.mjs"
    wrong.write_text(example.read_text(encoding="utf-8").replace("c: [0, GAIN]", "c: [0, 1.2 * GAIN]"), "utf-8")
    [scenario] = command("test", RING_DOWN, "--json", *node(wrong)).json["scenarios"]
    assert any("model" in warning for warning in scenario["warnings"])
