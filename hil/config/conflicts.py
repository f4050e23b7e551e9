"""Checks for mistakes that involve several tables of a config, where each table is valid alone."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from hil.config.feedback_wiring import feedback_conflicts
from hil.config.layer import CHANNEL_OF_ELECTRODE
from hil.config.run import Loop
from hil.config.wiring import ROLES, is_wired, wiring_conflicts

if TYPE_CHECKING:
    from hil.config.schema import Config


def conflicts(config: "Config") -> Iterator[str]:
    """Yield a message for each contradiction between the config's tables."""
    yield from wiring_conflicts(config)
    yield from _missing_channels(config)
    yield from feedback_conflicts(config)
    if config.modes and (config.initial.mode or 0) > len(config.modes):
        yield f"initial.mode is {config.initial.mode}, but [[modes]] has only {len(config.modes)}"
    if beam := config.beam:
        if (config.initial.mode or 0) > beam.mode_count:
            yield f"initial.mode is {config.initial.mode}, but {beam.elements} elements give {beam.mode_count} modes"
        for key, shape in config.initial.shapes.items():
            if misfit := shape.misfit(beam.length):
                yield f"initial.{key} {misfit}"
        circuits = [layer.circuit for layer in beam.layers if layer.circuit]
        if len(set(circuits)) < len(circuits) and config.piezo.wiring is None:
            yield 'several layers share a circuit, so piezo.wiring must say how: "series" or "parallel"'
        for channel, role in circuits:
            if role != "both" and (channel, "both") in circuits:
                yield f'the {channel} channel has a layer of role "{role}"; give its other piezo layers a role too'
    if config.loop:
        yield from _against_the_loop(config, config.loop)


def _missing_channels(config: "Config") -> Iterator[str]:
    layers = config.beam.layers if config.beam else ()
    for electrode, name in CHANNEL_OF_ELECTRODE.items():
        for role in ROLES if name in config.controller.driven else ():
            gain = getattr(getattr(config.piezo, f"{role}_gain"), name)
            if gain == 0:
                yield (
                    f"controller.{name} is given, but piezo.{role}_gain.{name} is 0, so the beam has no such "
                    "channel; give it a gain, or leave that controller out"
                )
            elif gain is None and layers and not is_wired(config, role, name):
                yield f"controller.{name} is given, but no layer is a {role} under a {electrode} electrode"


def _against_the_loop(config: "Config", loop: Loop) -> Iterator[str]:
    if loop.coupling == "implicit":
        for part in nonlinear_parts(config):
            yield (
                f"{part} is nonlinear, but implicit coupling solves the controller and the beam together as one "
                'linear system in each tick; set loop.coupling = "sampled", or leave that part out'
            )
    for index, disturbance in enumerate(config.disturbances):
        fastest = max(disturbance.frequency_hz or 0, disturbance.end_frequency_hz or 0)
        if fastest >= 0.5 / loop.time_step:
            yield (
                f"disturbances[{index}] reaches {fastest:g} Hz, but a tick of {loop.time_step:g} s carries only "
                f"frequencies below {0.5 / loop.time_step:g} Hz; shorten loop.time_step"
            )
        if disturbance.duration and not round(disturbance.duration / loop.time_step):
            yield f"disturbances[{index}] lasts {disturbance.duration:g} s, which rounds to no tick; use an impulse"
        if disturbance.repeat and not round(disturbance.repeat / loop.time_step):
            yield f"disturbances[{index}] repeats every {disturbance.repeat:g} s, which rounds to no tick; use a step"


def nonlinear_parts(config: "Config") -> list[str]:
    """Return the dotted keys of the nonlinear parts in the config's signal chain."""
    return [
        f"{role}.{name}.{part}"
        for role in ROLES
        for name, table in getattr(config, role)
        for part in table.nonlinear_parts
    ]


def departures_from_the_paper(config: "Config") -> list[str]:
    """Name each part of the rig whose effect on the motion is not in the paper's equations of the beam."""
    keys = ("clamp_stiffness", "masses", "modal_frequencies_hz")
    parts = {f"beam.{key}": getattr(config.beam, key, None) for key in keys}
    parts |= {"a shunt": config.shunt, "a voltage sensor": any(one.kind == "voltage" for _, one in config.sensor)}
    return [part for part, given in parts.items() if given]
