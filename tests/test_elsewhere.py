"""Without the calls that only Linux has. This stands in for another system; none has been tried."""

import os
import sys
from pathlib import Path

import hil
from tests.support.processes import PATIENT, load
from tests.support.rigs import assert_same_bits

NOT_LINUX = """
import os, socket
for module in (os, socket):
    for name in dir(module):
        if name.lower().startswith(("sched_", "memfd_", "pidfd_", "tcp_keepidle", "tcp_user_", "msg_nosignal")):
            delattr(module, name)
"""
MAIN = """
import sys, hil.link.transport.compiled_io, hil.cli.main
hil.link.transport.compiled_io.SUPPORTED = False
sys.exit(hil.cli.main.main())
"""


def test_the_demo_runs_and_says_what_it_was_not_granted(start, monkeypatch):
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(NOT_LINUX)
    monkeypatch.setenv("PYTHONPATH", str(Path("site").resolve()), prepend=os.pathsep)
    options = "--link=direct", "--duration=0.2", "--late-policy=wait", "--priority=5", "--output=a.npz", *PATIENT
    quiet = "--no-plot", "--no-dashboard", "--telemetry=off", "--commands=off", "--json"
    summary = start(program=[sys.executable, "-c", MAIN, "demo", "bimorph", *options, *quiet]).finish()
    assert_same_bits(load("a.npz"), hil.simulate("bimorph", 0.2).trace, ignoring=["missed"])
    assert summary["compiled_ticks"] == 0 and summary["granted"] == {
        "cpu": None,
        "priority": None,
        "memory_locked": False,
    }
    assert "priority 5 was refused" in summary["warnings"][0]
