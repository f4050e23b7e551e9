"""Estimate the typical size of each signal of a rig. The dashboard's axes never shrink far below these sizes."""

import json
from contextlib import suppress

import numpy as np

from hil.config.schema import Config, build_config, require_beam
from hil.errors import InputError
from hil.plant import section
from hil.plant.channels import TIP_ANGLE, TIP_DEFLECTION
from hil.plant.placement import channels_of
from hil.telemetry.payloads import RunInfo

_SWING_AT_REST = 1e-4
"""The swing of a rig whose config neither bends nor moves its tip, as a share of its length."""
_FEEDBACK_SHARE = 0.1
"""A damping controller needs only about this share of the voltage that would hold the beam bent."""


def rig_scales(info: RunInfo) -> dict[str, float]:
    """Return the typical size of the signal, in SI units, for each chart of the run that `info` describes.

    All sizes are computed from one tip deflection: the largest among the config's initial state and its waypoints.
    """
    if '"file":' not in json.dumps(info["config"], default=str):  # A stream must not make this process open a file.
        with suppress(InputError):
            return _scales_of(build_config(info["config"], {}, "the run's config"))
    # The config of a later release may be unreadable here. The beam's length still gives the scales of its motion.
    length = info["places"][-1]
    return _motion_scales(_SWING_AT_REST * length, length)


def _scales_of(config: Config) -> dict[str, float]:
    beam = require_beam(config)
    swings = [abs(config.initial.tip_deflection)]
    for waypoint in config.trajectory.waypoints:
        swings.append(abs(waypoint.tip_deflection or 0.0))
        swings.append(abs(waypoint.tip_angle or 0.0) * beam.length / 2)
    swing = max(swings) or _SWING_AT_REST * beam.length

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
