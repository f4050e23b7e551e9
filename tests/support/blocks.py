"""Feedback blocks for tests, and the rigs that they suit."""

import numpy as np

import hil
from tests.support.rigs import patch, strip

ON_ANGLE = {"sensors": ["angle"], "actuators": ["angle"]}
# A discrete law with two sensors and two actuators, which samples every third tick.
MIMO = {
    "sensors": ["laser", "gauge"],
    "actuators": ["outer", "root"],
    "time_step": 3e-3,
    "A": [[0.6, 0.3, 0.0], [-0.3, 0.6, 0.1], [0.0, 0.0, 0.2]],
    "B": [[1.0, 0.02], [0.0, -0.01], [0.5, 0.01]],
    "C": [[0.1, -0.4, 0.1], [0.5, -2.0, 0.3]],
    "D": [[-0.1, 0.001], [-0.5, 0.0]],
}


def two_by_two(**overrides):
    """A strip with two patch actuators, a strain gauge and a laser, under MIMO, which has them in another order."""
    parts = {
        "patch": {"first": patch("top", 0.01), "second": patch("top", 0.2)},
        "actuator": {"root": {"patch": "first", "limit": 2.0}, "outer": {"patch": "second", "bandwidth_hz": 300.0}},
        "sensor": {
            "gauge": {"kind": "strain", "at": 0.03, "side": "bottom", "unit": "µε"},
            "laser": {"kind": "displacement", "at": 0.5, "unit": "mm", "noise": 1e-3},
        },
        "feedback.mimo": MIMO,
        "loop.delay_ticks": 2,
    }
    return strip(10, **{**parts, **overrides})


def static_gain(config, source="angle", signal="charge_angle"):
    """Return the size of P(0)."""
    return hil.response(config, source, signal, [0])["magnitude"][0]


def standard_law(kind, loop_gain, ratio=1.0, overrides=None, **keys):
    """The bimorph at 10 kHz under one block, whose static loop gain is `loop_gain`, at `ratio` times the first mode."""
    rig = hil.load_config("bimorph", {"controller": None, "loop.time_step": 1e-4, **(overrides or {})})
    block = {"kind": kind, **ON_ANGLE, "gain": loop_gain / static_gain(rig), **keys}
    return rig.updated({"feedback.law": block | {"frequency_hz": ratio * float(hil.frequencies_hz(rig, 1)[0])}})


def decay_time(trace):
    """Return the time from the last reading beyond 8 mm to the last beyond 1 mm."""
    size, time = np.abs(trace["reading_laser"]), trace["time"]
    return time[size > 1][-1] - time[size > 8][-1]
