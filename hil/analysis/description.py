"""The values that follow from a config's plant: its section, its patches, its gains and its frequencies."""

import math
from typing import Any

import numpy as np
import scipy.linalg

from hil.analysis.reach import reaches
from hil.config.beam import Beam
from hil.config.chain import Actuator, Sensor
from hil.config.schema import Config, require_beam
from hil.config.substance import Substance
from hil.numerics.arrays import Floats
from hil.plant import electrodes, piezo, section
from hil.plant.modes import mode_count, modes_of, solve_modes, stiffened
from hil.plant.placement import channels_of

_DEFAULT_COUNT = 3
_BEAM_KEYS = (
    "length",
    "mass",
    "layers",
    "x",
    "mass_per_length",
    "flexural_rigidity",
    "neutral_axis",
    "circuits",
    "patches",
)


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
    """Return the report of `hil describe`: the section, the circuits, the channels and the first `count` modes."""
    count = mode_count(config, count, _DEFAULT_COUNT)
    modes, channels = modes_of(config), channels_of(config)
    rows = channels.coordinates(modes)
    opened = _open_circuit_frequencies(config) if config.beam else None
    shunted = zip(channels.shunts, np.diag(channels.shunt_capacitance).tolist(), strict=True)
    return {
        **(_beam(config) if config.beam else dict.fromkeys(_BEAM_KEYS)),
        "sensors": [
            {"name": one.name, "column": f"{one.prefix}_{one.name}", "unit": one.unit, **_placing(one.chain)}
            for one in channels.sensors
        ],
        "actuators": [{"name": one.name, **_placing(one.chain)} for one in channels.actuators],
        "shunts": [
            {"name": one.name, **config.shunt[one.name].model_dump(mode="json"), "capacitance": capacitance}
            | {"coupling_factors": (np.abs(rows[one.coordinate, :count]) / math.sqrt(capacitance)).tolist()}
            for one, capacitance in shunted
        ],
        "sensor_gain": {sensor.name: sensor.gain for sensor in channels.sensors},
        "actuator_gain": {actuator.name: actuator.gain for actuator in channels.actuators},
        "tip_per_volt": {a.name: (modes.tip_shapes @ rows[a.coordinate] * a.gain).tolist() for a in channels.actuators},
        "frequencies_hz": (modes.frequencies[:count] / (2 * math.pi)).tolist(),
        "open_circuit_frequencies_hz": None if opened is None else (opened[:count] / (2 * math.pi)).tolist(),
        "damping_ratios": modes.damping[:count].tolist(),
        "reach": reaches(config, count),
    }


def _placing(table: Sensor | Actuator) -> dict[str, Any]:
    return table.model_dump(mode="json", include={"kind", "patch", "at", "side"})


def _beam(config: Config) -> dict[str, Any]:
    beam = require_beam(config)
    uniform = section.degree(beam) == 0 and len(section.knots(beam)) == 2
    x = np.zeros(1) if uniform else stations(beam, 4)
    points, weights = section.gauss_points(section.panels(beam, 16), 8)
    return {
        "length": beam.length,
        "mass": float(np.sum(weights * section.mass_per_length(beam, points))) + sum(one.mass for one in beam.masses),
        "layers": [{**_material(layer), "circuit": layer.circuit} for layer in beam.layers],
        "x": x.tolist(),
        "mass_per_length": section.mass_per_length(beam, x).tolist(),
        "flexural_rigidity": section.flexural_rigidity(beam, x).tolist(),
        "neutral_axis": section.stack(beam, x).neutral_axis.tolist() if beam.layers else None,
        "circuits": [
            {key: value for key, value in vars(circuit).items() if key != "stretching"}
            | {"capacitance": circuit.blocked_capacitance}
            for circuit in piezo.circuits(config)
        ],
        "patches": _patches(config, beam),
    }


def _material(part: Substance) -> dict[str, Any]:
    found = part.properties
    clamped = found.clamped_permittivity if found.d31 else None
    return {
        "material": part.material,
        **found._asdict(),
        "e31": found.d31 * found.modulus,
        "clamped_permittivity": clamped,
    }


def _patches(config: Config, beam: Beam) -> list[dict[str, Any]]:
    """Describe each patch alone, with every other patch shorted."""
    ports, shorted = electrodes.ports_of(beam, (), ()), solve_modes(beam, config.tip)
    names, gains = beam.patches.names, electrodes.patch_gains(beam)
    found = []
    for port, (name, patch) in enumerate(beam.patches):
        coupling, capacitances = ports.charges(port)
        found.append(
            {
                "name": name,
                **patch.model_dump(include={"side", "start", "length", "width", "thickness", "gain_factor"}),
                "wiring": (patch.wiring or "parallel") if patch.side == "both" else None,
                **_material(patch),
                "gain": gains[name],
                "tip_per_volt": (shorted.tip_shapes @ shorted.weights(coupling)).tolist(),
                "capacitance": float(capacitances[port]),
                "cross_capacitance": {
                    other: value
                    for other, value in zip(names, capacitances.tolist(), strict=False)
                    if value and other != name
                },
            }
        )
    return found


def _open_circuit_frequencies(config: Config) -> Floats | None:
    """Return the frequencies in rad/s with every patch and every wired layer open, or None if there is neither."""
    beam, modes, opened = require_beam(config), modes_of(config), electrodes.open_groups(config)
    ports = electrodes.ports_of(beam, opened, opened)
    closed = [port for port in ports.index.values() if port not in ports.open and ports.coupling[port].any()]
    coupling, capacitance = ports.charges(closed)
    parts = [(coupling, capacitance[:, closed])]
    if circuits := piezo.circuits(config):
        parts.append(piezo.circuit_ports(config, circuits, modes.nodes))
    if not (circuits or ports.coupling.any()):
        return None
    couplings, capacitances = zip(*parts, strict=True)
    return stiffened(modes, electrodes.stiffness_root(np.vstack(couplings), scipy.linalg.block_diag(*capacitances)))[0]
