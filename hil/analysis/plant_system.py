"""The plant as a python-control system."""

from typing import Any

import numpy as np
import scipy.linalg

from hil.config.schema import Config, require_beam
from hil.errors import InputError
from hil.libraries import load_control
from hil.plant.channels import Channels, channels_of
from hil.plant.modes import mode_count, solve_modes

_INPUTS = ("voltage", "load")
_OUTPUTS = ("charge", "position", "rate")


def state_space(config: Config, count: int | None, inputs: str, outputs: str, channels: Channels | None = None) -> Any:
    """Return the first `count` modes as a `control.StateSpace` from the actuators to the sensors.

    The state is the displacement x and the velocity v of each mode, scaled so that the energy is ½Σ(x² + v²). The
    matrix D contains the static deflection of the modes that are left out.

    `inputs` is "voltage" or "load", and `outputs` is "charge", "position" or "rate". Only "voltage" and "charge"
    include the channels' gains. If `channels` are given, they replace the config's channels.
    """
    control = load_control()
    beam = require_beam(config)
    channels = channels or channels_of(config)
    for label, given, known in (("inputs", inputs, _INPUTS), ("outputs", outputs, _OUTPUTS)):
        if given not in known:
            raise InputError(f"{label} is {given!r}; it must be {' or '.join(map(repr, known))}")
    count = mode_count(beam, count)
    modes = solve_modes(beam, config.tip)
    rows = channels.coordinates(modes)
    loaded = np.array([rows[a.coordinate] * (a.gain if inputs == "voltage" else 1) for a in channels.actuators])
    sensed = np.array([rows[s.coordinate] * (s.gain if outputs == "charge" else 1) for s in channels.sensors])
    omega = modes.frequencies[:count]
    blocks = [[[0, w], [-w, -2 * zeta * w]] for w, zeta in zip(omega, modes.damping, strict=False)]
    # The Kronecker product puts each mode's entry at its x, with [1, 0], or at its v, with [0, 1].
    B = np.kron(loaded[:, :count] * omega, [0, 1]).T
    C = np.kron(sensed[:, :count] * omega, [0, 1]) if outputs == "rate" else np.kron(sensed[:, :count], [1, 0])
    D = np.zeros((len(sensed), len(loaded))) if outputs == "rate" else sensed[:, count:] @ loaded[:, count:].T
    return control.ss(
        scipy.linalg.block_diag(*blocks),
        B,
        C,
        D,
        inputs=[f"{inputs}_{actuator.name}" for actuator in channels.actuators],
        outputs=[f"{sensor.prefix if outputs == 'charge' else outputs}_{sensor.name}" for sensor in channels.sensors],
    )
