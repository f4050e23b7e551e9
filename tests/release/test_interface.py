"""The released names, arguments, commands, flags, JSON keys and routes are all still there."""

from contextlib import suppress

import numpy as np
import pytest

import hil
from tests.release import uses
from tests.release.uses import OFFLINE, stored

SIGNATURES = stored("signatures")


def test_every_function_and_method_takes_the_released_arguments(rig):
    functions = uses.callables(rig)
    assert [name for name in SIGNATURES if not callable(functions[name])] == []
    today = {name: uses.calling_facts(function) for name, function in functions.items()}
    assert [(name, fact) for name, was in SIGNATURES.items() for fact in was["facts"] if fact not in today[name]] == []


def test_no_function_or_method_needs_more_arguments(rig):
    needed = {name: uses.required(function) for name, function in uses.callables(rig).items()}
    assert [name for name, was in SIGNATURES.items() if len(needed[name]) > len(was["required"])] == []


def test_a_star_import_gives_every_released_name():
    functions = {name.removeprefix("hil.") for name in SIGNATURES if name.startswith("hil.")}
    assert set(hil.__all__) >= {*functions, "Config", "Run", "HilError", "InputError", "NotVerifiedError"}


@pytest.mark.parametrize(
    ("error", "base"),
    [(hil.InputError, hil.HilError), (hil.InputError, ValueError), (hil.NotVerifiedError, hil.HilError)],
)
def test_an_error_is_caught_by_its_released_bases(error, base):
    assert issubclass(error, base)


def test_a_verification_has_its_released_members():
    result = hil.verify("laminate")
    report = result.channels["angle"]
    names = ("verdict", "reason", "passed", "min_real_part", "worst_frequency_hz", "paper_condition", "certificate")
    assert result.passed
    assert uses.keys(result.to_dict()) >= set(stored("json-keys")["verify"])
    assert [name for name in names if not hasattr(report, name)] == []
    assert np.shape(report.certificate.P) == (1, 1)


@pytest.mark.parametrize(("name", "config"), [("describe", "laminate"), ("margins", "bimorph")])
def test_an_analysis_returns_its_commands_keys(name, config):
    assert uses.keys(getattr(hil, name)(config)) >= set(stored("json-keys")[name])


@pytest.mark.parametrize("name", ["controller", "command", "connect", "board", "key", "allow", "insecure", "evidence"])
def test_pytest_has_the_released_option(name, pytestconfig):
    assert pytestconfig.getoption(f"--hil-{name}", "absent") != "absent"


def test_the_fixture_measures_the_same_with_a_released_class(rig):
    assert uses.drive_with_a_class(rig) == pytest.approx(stored("fixture"), rel=1e-9, abs=0)


def test_a_class_is_told_the_released_terms(rig):
    told = []

    class Listening:
        feedthrough = (0.0, 0.0)

        def __init__(self, plant):
            told.extend([plant.time_step, plant.coupling, *plant.sensor_gain, *plant.actuator_gain, plant.delay_ticks])

        def answer(self, tick, charges):
            return 0.0, 0.0

    rig.start("paper.toml", {"beam.elements": 4}, controller=Listening)
    rig.run(0.02)
    assert told == [0.01, "implicit", 1, 1, 1, 1, 0]


def test_every_command_has_its_released_flags(command, capsys):
    lost = []
    for name, released in stored("flags").items():
        with suppress(SystemExit):
            command(*name.split(), "--help")
        today = uses.flags(capsys.readouterr().out)
        lost += [f"hil {name} {flag}" for flag in released if flag not in today]
    assert lost == []


@pytest.mark.parametrize("name", OFFLINE)
def test_a_command_prints_its_released_keys(name, command):
    assert uses.offline_keys(command, name) >= set(stored("json-keys")[name])


def test_a_failure_prints_an_error(command):
    assert "error" in command("verify", "absent.toml", "--json", status=2).json


def test_the_demo_prints_its_released_keys(start):
    assert uses.demo_keys(start) >= set(stored("json-keys")["demo"])


def test_the_probe_prints_its_released_keys(start):
    assert uses.probe_keys(start) >= set(stored("json-keys")["probe"])


def test_a_live_run_has_its_released_keys_topics_and_routes(command, start):
    assert uses.live_keys(command, start) >= set(stored("json-keys")["live"])
