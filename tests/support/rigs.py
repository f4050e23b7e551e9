"""Configs for tests: a small beam, and seeded random beams and controllers."""

import numpy as np

import hil
from hil.plant.placement import channels_of
from hil.telemetry.columns import row_layout

UNIT_BEAM = {"length": 1.0, "elements": 100, "mass_per_length": 1.0, "flexural_rigidity": 1.0}


def unit_beam(overrides=None):
    return hil.Config().updated({"beam": UNIT_BEAM, **(overrides or {})})


def small_rig(overrides=None):
    """Four elements at 1 kHz, sampled, under a first-order controller on both channels."""
    channel = {"k": 0.01, "d": 0.02, "A": [[-1.0]], "b": [1.0], "c": [10.0]}
    return unit_beam(
        {
            "beam.elements": 4,
            "tip": {"mass": 0.1, "inertia": 0.1},
            "initial.tip_deflection": 1.0,
            "controller": {"angle": channel, "deflection": channel},
            "loop.time_step": 0.001,
            **(overrides or {}),
        }
    )


def random_spr_channel(random, order):
    """SPR by construction: AᵀP + PA < 0 and Pb = c for a random P > 0."""
    root, loss, spin = random.normal(size=(3, order, order))
    P = root @ root.T + np.eye(order)
    A = np.linalg.solve(P, 3 * (spin - spin.T) - loss @ loss.T - 0.1 * np.eye(order))
    b = random.normal(size=order)
    return {"k": random.uniform(0, 1), "d": random.uniform(0.01, 0.5), "A": A, "b": b, "c": P @ b}


def random_rig(seed, most_elements=60):
    """A non-uniform beam with uneven gains of either sign, under implicit coupling. Odd seeds are damped."""
    random = np.random.default_rng(seed)

    def profile():
        return {"polynomial": random.uniform(0.5, 2) * np.array([1, *random.uniform(-0.4, 0.4, 2)])}

    def gains():
        return {name: random.choice([-1, 1]) * 10 ** random.uniform(-6, 0) for name in ("angle", "deflection")}

    return hil.Config().updated(
        {
            "beam.length": random.uniform(0.5, 2),
            "beam.elements": random.integers(1, most_elements),
            "beam.mass_per_length": profile(),
            "beam.flexural_rigidity": profile(),
            "beam.damping_ratio": seed % 2 * random.uniform(0, 0.05),
            "tip": {"mass": random.uniform(0, 1), "inertia": random.uniform(0, 0.2)},
            "piezo": {"sensor_gain": gains(), "actuator_gain": gains()},
            "initial.tip_deflection": random.uniform(0.1, 1),
            "controller.angle": random_spr_channel(random, random.integers(1, 7)),
            "controller.deflection": random_spr_channel(random, random.integers(1, 7)),
            "loop": {"time_step": 10 ** random.uniform(-3, -1), "coupling": "implicit"},
        }
    )


def ledger_error(trace):
    """How far the ledger's columns are from explaining the energy, as a share of its peak."""
    gained = (
        trace["port_work"] + trace.get("disturbance_work", 0) - trace["damping_loss"] - trace.get("actuator_loss", 0)
    ) - trace.get("shunt_loss", 0)
    energy = trace["beam_energy"] + trace.get("shunt_energy", 0)
    return max(np.abs(energy - energy[0] - gained).max(), np.abs(trace["energy_residual"]).max()) / energy.max()


def tip(trace):
    return np.column_stack([trace["tip_angle"], trace["tip_deflection"]])


def assert_same_bits(trace, expected, ignoring=()):
    """`trace` may have more columns, as that of a served run has."""
    assert [name for name in trace if name in expected] == list(expected)
    for name in set(expected) - set(ignoring):
        np.testing.assert_array_equal(trace[name], expected[name], err_msg=name)


def layout_of(config, full=True):
    return row_layout(config, channels_of(config), full)


def patch(side, start, length=0.04, **keys):
    sheet = {"width": 0.02, "thickness": 0.25e-3, "material": "PZT-5A"}
    return {"side": side, "start": start, "length": length, **sheet, **keys}


def strip(elements=20, **overrides):
    """An aluminium strip with no patch, no sensor and no actuator, released from 2 mm."""
    beam = {"length": 0.5, "width": 0.04, "layers": [{"material": "aluminium", "thickness": 3e-3}]}
    loop = {"time_step": 1e-3, "integrator": "exponential"}
    given = {"beam": beam | {"elements": elements, "damping_ratio": 0.005}, "loop": loop}
    return hil.Config().updated({**given, "initial.tip_deflection": 2e-3, **overrides})


def eight_by_eight(elements=20, **overrides):
    """The strip with eight driven patches on top, and eight sensors of every kind. No two share a coordinate."""
    patches = {f"top{n}": patch("top", 0.01 + 0.06 * (n - 1)) for n in range(1, 9)}
    patches |= {"under1": patch("bottom", 0.01), "under2": patch("bottom", 0.07)}
    sensors = {
        "laser": {"kind": "displacement", "at": 0.5, "gain": 1000, "unit": "mm"},
        "eddy": {"kind": "displacement", "at": 0.3},
        "vibrometer": {"kind": "velocity", "at": 0.45},
        "coil": {"kind": "velocity", "at": 0.2},
        "accel": {"kind": "acceleration", "at": 0.4},
        "gauge": {"kind": "strain", "at": 0.15, "side": "bottom"},
        "pickup": {"kind": "charge", "patch": "under1"},
        "probe": {"kind": "voltage", "patch": "under2"},
    }
    actuators = {f"a{n}": {"patch": f"top{n}"} for n in range(1, 9)}
    return strip(elements, **{"patch": patches, "sensor": sensors, "actuator": actuators, **overrides})


def plate(**overrides):
    """A table of two modes, with one actuator and two sensors."""
    first = {"frequency_hz": 8.2, "damping_ratio": 0.004, "tip": 4.9, "participation": 0.3}
    second = {"frequency_hz": 51.0, "damping_ratio": 0.01, "tip": -4.0}
    modes = [
        first | {"actuators": {"drive": 1.2e-3}, "sensors": {"laser": 4.9, "accel": 2.0}},
        second | {"actuators": {"drive": 5e-3}, "sensors": {"laser": -4.0}},
    ]
    sensors = {"laser": {"kind": "displacement"}, "accel": {"kind": "acceleration"}}
    loop = {"time_step": 1e-3, "integrator": "exponential"}
    given = {"modes": modes, "sensor": sensors, "actuator.drive": {}, "loop": loop, "initial.tip_deflection": 2e-3}
    return hil.Config().updated({**given, **overrides})
