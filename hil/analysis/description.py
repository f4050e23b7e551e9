"""The values that follow from a config's beam: its section, its gains and its frequencies."""

import math
from typing import Any

import numpy as np

from hil.config.beam import Beam
from hil.config.schema import Config, require_beam
from hil.numerics.arrays import Floats
from hil.plant import piezo, section
from hil.plant.channels import channels_of
from hil.plant.modes import mode_count, solve_modes, stiffened_frequencies

_DEFAULT_COUNT = 3


def stations(beam: Beam, panels: int) -> Floats:
    """Return positions along the beam at which to report its cross-section.

    The positions are the edges of `panels` equal parts. Where the cross-section changes abruptly, there is one position
    just before the change and one just after.
    """
    steps = section.jumps(beam)[1:-1]
    nudge = 1e-8 * beam.length
    even = np.linspace(0, beam.length, panels + 1)
    even = even[(np.abs(even[:, None] - steps) > nudge).all(axis=1)]
    return np.sort(np.concatenate([even, steps - nudge, steps + nudge]))


def describe_beam(config: Config, count: int | None) -> dict[str, Any]:
    """Return the report of `hil describe`: the section, the circuits, the gains and the first `count` modes."""
    beam = require_beam(config)
    count = mode_count(beam, count, _DEFAULT_COUNT)
    modes = solve_modes(beam, config.tip)
    circuits = piezo.circuits(config)
    channels = channels_of(config)
    rows = channels.coordinates(modes)
    uniform = section.degree(beam) == 0 and len(section.knots(beam)) == 2
    x = np.zeros(1) if uniform else stations(beam, 4)
    points, weights = section.gauss_points(section.panels(beam, 16), 8)
    opened = stiffened_frequencies(modes, piezo.open_circuit_stiffness(config)) if circuits else None
    return {
        "length": beam.length,
        "mass": float(np.sum(weights * section.mass_per_length(beam, points))),
        "layers": [
            {"material": layer.material, **layer.properties._asdict(), "circuit": layer.circuit}
            for layer in beam.layers
        ],
        "x": x.tolist(),
        "mass_per_length": section.mass_per_length(beam, x).tolist(),
        "flexural_rigidity": section.flexural_rigidity(beam, x).tolist(),
        "neutral_axis": section.stack(beam, x).neutral_axis.tolist() if beam.layers else None,
        "circuits": [{key: value for key, value in vars(c).items() if key != "stretching"} for c in circuits],
        "sensor_gain": {sensor.name: sensor.gain for sensor in channels.sensors},
        "actuator_gain": {actuator.name: actuator.gain for actuator in channels.actuators},
        "tip_per_volt": {a.name: (modes.tip_shapes @ rows[a.coordinate] * a.gain).tolist() for a in channels.actuators},
        "frequencies_hz": (modes.frequencies[:count] / (2 * math.pi)).tolist(),
        "open_circuit_frequencies_hz": None if opened is None else (opened[:count] / (2 * math.pi)).tolist(),
        "damping_ratios": modes.damping[:count].tolist(),
    }
