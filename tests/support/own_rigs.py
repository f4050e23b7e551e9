"""Rigs with channels of their own, for the tests of everything that uses a run."""

import hil
from tests.support.rigs import eight_by_eight, patch, plate, strip


def harvester(**overrides):
    """A strip with one shunted patch, and with no sensor or actuator."""
    shunt = {"load": {"patch": "root", "resistance": 2e4, "inductance": 3000.0}}
    return strip(8, **{"patch": {"root": patch("top", 0.01)}, "shunt": shunt, **overrides})


def shunted_rig(**overrides):
    """The harvester with an actuator and two sensors, whose names are not in alphabetical order."""
    sensors = {
        "laser": {"kind": "displacement", "at": 0.5, "gain": 1000, "unit": "mm", "noise": 1e-4},
        "Accel_1": {"kind": "acceleration", "at": 0.4},
    }
    parts = {"patch.under": patch("bottom", 0.01), "actuator.drive": {"patch": "under", "limit": 50.0}}
    return harvester(**{"sensor": sensors, **parts, **overrides})


def plate_without_a_tip(**overrides):
    return plate(**{"modes[0].tip": 0.0, "modes[1].tip": 0.0, "initial": None, **overrides})


def largest_rig():
    """A table of one mode with 64 sensors and 64 actuators."""
    weights = {role: {f"{role[0]}{n}": 1.0 + n for n in range(64)} for role in ("sensors", "actuators")}
    mode = {"frequency_hz": 10.0, "damping_ratio": 0.01, "tip": 1.0, **weights}
    return hil.Config().updated({"modes": [mode], "loop.time_step": 1e-3, "initial.tip_deflection": 1e-3})


def bimorph_with_a_laser(**overrides):
    laser = {"kind": "displacement", "at": 0.03, "gain": 1e6, "unit": "µm"}
    return hil.load_config("bimorph", {"sensor.laser": laser, **overrides})


RIGS = {
    "patches": lambda: hil.load_config("patches", {"beam.elements": 12}),
    "eight by eight": eight_by_eight,
    "largest": largest_rig,
    "harvester": harvester,
    "no actuator": lambda: harvester(sensor={"laser": {"kind": "displacement", "at": 0.5}}),
    "no sensor": lambda: shunted_rig(sensor={}),
    "shunted": shunted_rig,
    "mixed": bimorph_with_a_laser,
    "plate": plate,
    "no tip": plate_without_a_tip,
}


def saved(config, name="rig.toml"):
    """Write a config to a file, and return the file's name."""
    config.save(name, overwrite=True)
    return name


def voltage(actuator, kind="step", **keys):
    """Return the keys of a disturbance of one actuator's voltage."""
    return {"target": "voltage", "actuator": actuator, "kind": kind, **keys}
