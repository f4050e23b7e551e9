"""Scenario files for tests, and their runs in this process."""

import shlex
import sys
from pathlib import Path

import tomlkit

from hil.testing.controller_under_test import choose_controller
from hil.testing.runner import run_scenario
from hil.testing.scenario import load_scenario

ROOT = Path(__file__).parents[2]
SHIPPED = ROOT / "configs/scenarios"
EXAMPLE = shlex.join([sys.executable, str(ROOT / "examples/controller.py"), "{endpoint}"])
DAMPER = f"{ROOT / 'examples/controller_class.py'}:Damper"
BOUNDED = {"kind": "peak", "max": 1.0}


def write(name="case.toml", **keys):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(tomlkit.dumps({"config": "bimorph", "duration": 0.2, "expect": [BOUNDED], **keys}), "utf-8")
    return path


def fault(part, kind, tick=0, **keys):
    return {"tick": tick, "command": "fault", "part": part, "kind": kind, **keys}


def outcome(under_test=None, **keys):
    return run_scenario(load_scenario(write(**keys)), choose_controller(**(under_test or {})))


def trace(*timeline, under_test=None, **keys):
    found = outcome(under_test, timeline=list(timeline), **keys)
    assert found.error is None
    return found.test_run.trace
