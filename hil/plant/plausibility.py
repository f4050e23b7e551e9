"""Values that can be simulated but are far outside physical sense. Most are numbers typed in another unit than SI."""

from collections.abc import Iterator

import numpy as np

from hil.config.beam import Beam
from hil.config.controller import CHANNELS
from hil.config.schema import Config
from hil.config.stimuli import TARGET_UNITS
from hil.plant.section import knots, mass_per_length

Doubt = tuple[str, float, str, float, str]
"""A key, its value, its SI unit, the most that makes sense, and the unit that was probably meant."""


def plausibility_warnings(config: Config) -> list[str]:
    found = [
        f"{key} is {value:g}{f' {si}' * bool(si)}, which is far beyond a real rig's; "
        + (f'a plain number is SI, so write "{value:g} {meant}" if that is meant' if meant else "check its unit")
        for key, value, si, most, meant in _values(config)
        if abs(value) > most
    ]
    if config.beam and config.beam.length < 1e-6:
        found.append(f"beam.length is {config.beam.length:g} m, which is too small for a beam; check its unit")
    return found


def _values(config: Config) -> Iterator[Doubt]:
    if config.loop:
        yield "loop.time_step", config.loop.time_step, "s", 0.999, "ms"
    if beam := config.beam:
        x = np.union1d(np.linspace(0, beam.length, 33), knots(beam))
        yield from _of_the_beam(beam, x)
        own_mass, reach = float(mass_per_length(beam, x).mean()) * beam.length, 1.5 * beam.length
        yield "tip.mass", config.tip.mass, "kg", 300 * own_mass, "g"
        yield "tip.inertia", config.tip.inertia, "kg m²", 300 * (own_mass + config.tip.mass) * beam.length**2, "g cm^2"
        yield "initial.tip_deflection", config.initial.tip_deflection, "m", reach, "mm"
        if np.isfinite(limit := config.limits.tip_deflection or 0.0):
            yield "limits.tip_deflection", limit, "m", 10 * beam.length, "mm"
        for index, waypoint in enumerate(config.trajectory.waypoints):
            yield f"trajectory.waypoints[{index}].tip_deflection", waypoint.tip_deflection or 0.0, "m", reach, "mm"
            yield f"trajectory.waypoints[{index}].tip_angle", waypoint.tip_angle or 0.0, "rad", 2.0, "deg"
    for index, disturbance in enumerate(config.disturbances):
        key, si = f"disturbances[{index}]", TARGET_UNITS[disturbance.target]
        if disturbance.table:
            yield f"{key}'s peak", float(abs(disturbance.table.values).max()), si, 1e5, ""
        elif disturbance.kind != "impulse":
            yield f"{key}.amplitude", disturbance.amplitude or 0.0, si, 1e5, ""
    for name in CHANNELS if beam and beam.layers else ():  # without layers, charges and volts have no scale
        sensor, actuator = getattr(config.sensor, name), getattr(config.actuator, name)
        charges = {"offset": sensor.offset, "noise": sensor.noise, "adc.range": sensor.adc.range if sensor.adc else 0.0}
        yield from ((f"sensor.{name}.{key}", value, "C", 0.01, "nC") for key, value in charges.items())
        volts = {"limit": actuator.limit or 0.0, "dac.range": actuator.dac.range if actuator.dac else 0.0}
        yield from ((f"actuator.{name}.{key}", value, "V", 2e4, "mV") for key, value in volts.items())


def _of_the_beam(beam: Beam, x: np.ndarray) -> Iterator[Doubt]:
    yield "beam.length", beam.length, "m", 5.0, "mm"
    yield "beam.damping_ratio", beam.damping_ratio, "", 0.999, "%"
    for key, profile in beam.profiles.items():
        largest = float(profile.at(x, beam.length).max())
        if key.endswith("width"):
            yield f"beam.{key}", largest, "m", min(1.0, 5 * beam.length), "mm"
        elif key.endswith("thickness"):
            yield f"beam.{key}", largest, "m", min(0.05, beam.length / 4), "mm"
    for index, layer in enumerate(beam.layers):
        yield f"beam.layers[{index}].modulus", layer.properties.modulus, "Pa", 2e12, ""
        yield f"beam.layers[{index}].density", layer.properties.density, "kg/m³", 3e4, ""
        yield f"beam.layers[{index}].electrode_width", layer.electrode_width or 0.0, "m", 1.0, "mm"
