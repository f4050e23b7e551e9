"""Estimate the typical size of each signal of a rig. The dashboard's axes never shrink far below these sizes."""

from collections.abc import Mapping

import numpy as np

from hil.config.schema import Config, length_of, require_beam
from hil.config.wiring import has_own_channels
from hil.plant import section
from hil.plant.channels import TIP_ANGLE, TIP_DEFLECTION
from hil.plant.modes import modes_of
from hil.plant.placement import channels_of
from hil.telemetry.channel_charts import Curves
from hil.telemetry.payloads import RunInfo

_SWING_AT_REST = 1e-4
"""The swing of a rig whose config neither bends nor moves its tip, as a share of its length."""
_FEEDBACK_SHARE = 0.1
"""A damping controller needs only about this share of the voltage that would hold the beam bent."""


def rig_scales(info: RunInfo, config: Config | None, charts: Mapping[str, Curves]) -> dict[str, float]:
    """Return the typical size of the signal for each chart of a run. `charts` are those of the run's channels.

    All sizes are computed from one tip deflection: the largest among the config's initial state and its waypoints.
    """
    if config is None:  # The beam's length still gives the scales of its motion.
        length = max(info["places"], default=1.0)
        return _motion_scales(_SWING_AT_REST * length, length)
    if not (config.modes or has_own_channels(config)):
        return _of_the_papers_rig(config)
    if config.modes and not config.initial.tip_deflection:  # A table has no length to take a size from.
        return {}
    sizes = _of_a_bend(config)
    scales = _motion_scales(_swing(config), length_of(config)) | {"energy": sizes["beam_energy"]}
    return scales | {name: max(sizes.get(column, 0.0) for column in curves) for name, curves in charts.items()}


def _of_a_bend(config: Config) -> dict[str, float]:
    """Return the energy, and the size of each reading and each voltage, if the rig rings from a typical bend."""
    modes, channels = modes_of(config), channels_of(config)
    bend, coordinates = modes.static_bend(_swing(config)), channels.coordinates(modes)
    sizes = {"beam_energy": float(bend @ bend) / 2}
    for sensor in channels.sensors:
        size = sensor.gain * (coordinates[sensor.coordinate] @ bend) * modes.frequencies[0] ** sensor.derivative
        sizes[f"{sensor.prefix}_{sensor.name}"] = abs(float(size))
    # The actuator that reaches the bend best sets the size of every voltage.
    reaches = [abs(one.gain * float(coordinates[one.coordinate] @ bend)) for one in channels.actuators]
    if any(reaches):
        volts = _FEEDBACK_SHARE * float(bend @ bend) / max(reaches)
        sizes |= {f"voltage_{one.name}": volts for one in channels.actuators}
    return sizes


def _swing(config: Config) -> float:
    length = length_of(config)
    swings = [abs(config.initial.tip_deflection)]
    for waypoint in config.trajectory.waypoints:
        swings.append(abs(waypoint.tip_deflection or 0.0))
        swings.append(abs(waypoint.tip_angle or 0.0) * length / 2)
    return max(swings) or _SWING_AT_REST * length


def _of_the_papers_rig(config: Config) -> dict[str, float]:
    """Return the scales of a rig that has only the paper's channels. This does not need the beam's modes."""
    beam, swing = require_beam(config), _swing(config)
    # A unit moment at the tip deflects it by ∫(L − x)/Λ dx, and a unit force by ∫(L − x)²/Λ dx.
    x, weights = section.gauss_points(section.panels(beam, 32), 4)
    flexibility = weights / section.flexural_rigidity(beam, x)
    per_moment = float(np.sum(flexibility * (beam.length - x)))
    per_force = float(np.sum(flexibility * (beam.length - x) ** 2))
    per_load = {TIP_ANGLE: per_moment, TIP_DEFLECTION: per_force}
    actuators = channels_of(config).actuators
    per_volt = max((abs(one.gain) * per_load.get(one.coordinate, 0.0) for one in actuators), default=0.0)

    scales = _motion_scales(swing, beam.length)
    scales["energy"] = swing**2 / per_force / 2
    if per_volt:
        scales["voltage"] = _FEEDBACK_SHARE * swing / per_volt
    return scales


def _motion_scales(swing: float, length: float) -> dict[str, float]:
    """Return the typical sizes for the charts of the beam's motion, given a typical tip deflection `swing`.

    The angle is 1.5·swing / length, which is the tip angle of a uniform beam that a tip force deflects by `swing`.
    """
    return {"beam": swing, "deflection": swing, "spectrum": swing, "angle": 1.5 * swing / length}
