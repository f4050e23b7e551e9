"""The plain aliases of `calm` and `mend`. Events and recordings keep the released names."""

import pytest

import hil
from hil.config.commands import split_command
from tests.support.processes import ANY_PORT, PATIENT
from tests.support.scenarios import fault, outcome

ALIASES = pytest.mark.parametrize(("alias", "released"), [("clear-disturbances", "calm"), ("clear-faults", "mend")])


def changes(events):
    return [event["command"]["command"] for event in events if event["kind"] == "changed"]


@ALIASES
def test_an_alias_becomes_the_released_name(alias, released):
    assert split_command({"command": alias}) == (released, {})
    assert split_command({"command": released}) == (released, {})


def test_a_misspelt_alias_gets_a_hint():
    with pytest.raises(hil.InputError, match="did you mean clear-faults"):
        split_command({"command": "clear-fault"})


@ALIASES
def test_a_timeline_takes_an_alias(alias, released):
    found = outcome(timeline=[{"tick": 5, "command": alias}])
    assert found.status == "passed"
    assert changes(found.test_run.events) == [released]


def test_an_alias_that_undoes_an_entry_on_its_own_tick_is_refused():
    found = outcome(timeline=[fault("sensor", "flip", tick=5), {"tick": 5, "command": "clear-faults"}])
    assert "undoes timeline[0] on the same tick" in str(found.error)


def test_ctl_and_the_socket_take_the_aliases_and_the_recording_has_the_released_names(start, command):
    sockets = ("--endpoint", ANY_PORT, "--telemetry", ANY_PORT, "--commands", ANY_PORT)
    plant = start("serve", "bimorph", *sockets, "--lockstep", *PATIENT, "--output", "run.mcap")
    _, commands, endpoint = plant.sockets()
    hil.Remote(commands).pause()
    start("controller", "bimorph", "--endpoint", endpoint)
    hil.Remote(commands).step(10)
    for alias in ("clear-disturbances", "clear-faults"):
        command("ctl", "--commands", commands, alias)
        hil.Remote(commands).send(alias)
    plant.child.terminate()
    plant.finish()
    assert changes(hil.read_recording("run.mcap").events) == ["calm", "calm", "mend", "mend"]
