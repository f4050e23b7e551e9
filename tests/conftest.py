import gc
import json
import os
import tempfile
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from hil.cli.main import main
from tests.support.forkserver import adopt_the_plants_children, forkserver
from tests.support.processes import ANY_PORT, HIL, Process


def pytest_configure(config):
    if hasattr(os, "pidfd_open"):
        if not hasattr(config, "workerinput"):  # xdist's workers share their parent's
            config.add_cleanup((stack := ExitStack()).close)
            stack.enter_context(forkserver())
        adopt_the_plants_children()


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The libraries' objects are never garbage, and looking through them again and again is a twentieth of the time."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(autouse=True)
def outside_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def ipc():
    with tempfile.TemporaryDirectory() as folder:  # short, as a socket's path must be
        yield f"ipc://{folder}/link"


@pytest.fixture
def command(capsys):
    """Run `hil` in this process. With `--json`, standard output must be exactly one object."""

    def run(*words, status=0):
        words = [str(word) for word in words]
        found = main(words)
        out, err = capsys.readouterr()
        assert found == status, err
        return SimpleNamespace(out=out, err=err, json=json.loads(out) if "--json" in words else None)

    return run


@pytest.fixture
def start(tmp_path):
    """Start `hil` with `--json`, or another `program`, as a process that ends with the test."""
    processes = []

    def start(*words, program=None, dashboard=False, fresh=False):
        if not program and words[0] in ("serve", "demo"):  # later flags win
            words = (words[0], "--telemetry", ANY_PORT, "--commands", ANY_PORT, *words[1:])
            words += ("--no-dashboard",) * (words[0] == "demo" and not dashboard)
        processes.append(Process([*program, *words] if program else [*HIL, *words, "--json"], tmp_path, fresh))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
