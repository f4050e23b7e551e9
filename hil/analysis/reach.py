"""How well each actuator, sensor and shunt reaches each mode, compared with the best place on the beam for it.

A reach is between −1 and 1. Its size is 1 at the best place, and 0 at a node of the mode. Its sign is that of the
motion there, when the mode bends upwards at the clamp.
"""

from typing import NamedTuple

import numpy as np

from hil.config.chain import Actuator, Sensor
from hil.config.controller import CHANNELS
from hil.config.patch import Shunt
from hil.config.profile import SAME_PLACE
from hil.config.schema import Config, require_beam
from hil.config.wiring import ROLES, channel_names
from hil.numerics.arrays import Floats
from hil.plant import electrodes, piezo, section
from hil.plant.modes import modes_of, tabled_weights

_POINTS = 1000


class ModeShapes(NamedTuple):
    """The first modes along the beam, with one column for each mode. The largest size of each column is 1."""

    x: Floats
    deflection: Floats
    bending: Floats
    """The bending moment over the rigidity of the bare beam. This is the curvature that a new patch would find."""
    clamp_angle: Floats
    """The slope of each column of `deflection` at the clamp."""


def mode_shapes(config: Config, count: int) -> ModeShapes:
    beam, modes = require_beam(config), modes_of(config)
    inner = (np.arange(_POINTS) + 0.5) / _POINTS * beam.length
    x = np.concatenate([[0.0], inner, [beam.length]])
    curve = modes.curve(np.eye(len(modes.frequencies), count))
    # Just beyond x, the curvature and the rigidity are from the same side of a patch's edge.
    beyond = np.minimum(x + 2 * SAME_PLACE * beam.length, beam.length)
    stiffening = section.flexural_rigidity(beam, beyond) / section.flexural_rigidity(config.beam or beam, beyond)
    bending = curve(beyond, 2) * stiffening[:, None]
    size, bending_size = (np.copysign(np.abs(values).max(axis=0), bending[0]) for values in (curve(x), bending))
    return ModeShapes(x, curve(x) / size, bending / bending_size, curve(0.0, 1) / size)


def reaches(config: Config, count: int) -> dict[str, dict[str, list[float]]]:
    """Return the reach of each part for the first `count` modes, under "actuators", "sensors" and "shunts".

    A table of modes has no places to compare. There, a reach is the share of that part's largest weight on any mode.
    """
    found: dict[str, dict[str, Floats]] = {"actuators": {}, "sensors": {}, "shunts": {}}
    if config.modes:
        for role in ROLES:
            for name in channel_names(config, role):
                weights = tabled_weights(config, role, name)
                if weights.any():
                    found[f"{role}s"][name] = weights[:count] / np.abs(weights).max()
    else:
        shapes = mode_shapes(config, count)
        for role, gains in zip(ROLES, piezo.gains(config), strict=True):
            absent = [name for name, gain in zip(CHANNELS, gains, strict=True) if not gain]
            for name in (name for name in channel_names(config, role) if name not in absent):
                found[f"{role}s"][name] = _reach(config, shapes, name, getattr(config, role).root.get(name))
        found["shunts"] = {name: _reach(config, shapes, shunt.channel, shunt) for name, shunt in config.shunt}
    return {part: {name: (row + 0.0).tolist() for name, row in rows.items()} for part, rows in found.items()}


def _reach(config: Config, shapes: ModeShapes, name: str | None, part: Sensor | Actuator | Shunt | None) -> Floats:
    x = shapes.x
    steps = np.diff(x)[:, None] * (shapes.bending[1:] + shapes.bending[:-1]) / 2
    slope = np.vstack([0 * steps[0], np.cumsum(steps, axis=0)])

    def at(places: Floats | float, values: Floats) -> Floats:
        return np.array([np.interp(places, x, column) for column in values.T]).T

    if part and part.patch:
        gains = electrodes.patch_gains(require_beam(config))
        own = best = 0 * slope[0]
        for gain, patch in ((gains[name], config.patch[name]) for name in part.patch):
            starts = np.linspace(0, max(x[-1] - patch.length, 0), _POINTS)
            own = own + gain * (at(patch.end, slope) - at(patch.start, slope))
            best = best + abs(gain) * np.abs(at(starts + patch.length, slope) - at(starts, slope)).max(axis=0)
        return np.asarray(np.clip(own / np.where(best > 0, best, 1.0), -1, 1))
    if isinstance(part, Sensor) and part.side and part.at is not None:
        return at(part.at, shapes.bending) * (-1 if part.side == "top" else 1)
    if isinstance(part, Sensor | Actuator) and part.at is not None:
        return at(part.at, shapes.deflection)
    if name == "angle":
        return np.asarray(slope[-1] / np.ptp(slope, axis=0))
    bend = shapes.deflection - np.outer(x, shapes.clamp_angle) * bool(config.beam and config.beam.layers)
    return np.asarray(bend[-1] / np.abs(bend).max(axis=0))
