"""Warn of config values that can be simulated but make no physical sense. Most are numbers typed in a non-SI unit."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from hil.config.beam import Beam
from hil.config.schema import Config
from hil.config.stimuli import TARGET_UNITS
from hil.errors import InputError
from hil.plant.channels import Channels, channels_of
from hil.plant.section import knots, mass_per_length

Bound = tuple[str, float, str, float, str]
"""One value to check: its key, the value, its SI unit, the largest sensible size, and the unit probably meant."""


def plausibility_warnings(config: Config) -> list[str]:
    """Return a warning for each value in the config that is far outside the range of any real rig."""
    found = []
    for key, value, si, most, meant in _bounds(config):
        if abs(value) > most:
            advice = (
                f'a plain number is SI, so write "{value:g} {meant}" if that is meant' if meant else "check its unit"
            )
            found.append(f"{key} is {f'{value:g} {si}'.strip()}, which is far beyond a real rig's; {advice}")
    if config.beam and config.beam.length < 1e-6:
        found.append(f"beam.length is {config.beam.length:g} m, which is too small for a beam; check its unit")
    return found


def _bounds(config: Config) -> Iterator[Bound]:
    if config.loop:
        yield "loop.time_step", config.loop.time_step, "s", 0.999, "ms"
    if beam := config.beam:
        x = np.union1d(np.linspace(0, beam.length, 33), knots(beam))
        yield from _beam_bounds(beam, x)
        own_mass = float(mass_per_length(beam, x).mean()) * beam.length
        reach = 1.5 * beam.length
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
    if beam and beam.layers:  # without layers, charges and volts have no scale
        with suppress(InputError):  # wrongly wired layers are refused later, by the commands that need the channels
            yield from _channel_bounds(channels_of(config))


def _channel_bounds(channels: Channels) -> Iterator[Bound]:
    for sensor in channels.sensors:
        adc = sensor.chain.adc
        charges = {"offset": sensor.chain.offset, "noise": sensor.chain.noise, "adc.range": adc.range if adc else 0.0}
        yield from ((f"sensor.{sensor.name}.{key}", value, "C", 0.01, "nC") for key, value in charges.items())
    for actuator in channels.actuators:
        dac = actuator.chain.dac
        yield f"actuator.{actuator.name}.limit", actuator.chain.limit or 0.0, "V", 2e4, "mV"
        yield f"actuator.{actuator.name}.dac.range", dac.range if dac else 0.0, "V", 2e4, "mV"


def _beam_bounds(beam: Beam, x: np.ndarray) -> Iterator[Bound]:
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
