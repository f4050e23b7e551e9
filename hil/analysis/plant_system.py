"""The plant as a python-control system."""

from typing import Any

import numpy as np
import scipy.linalg

from hil.analysis.shunt_models import continuous_circuits
from hil.config.schema import Config
from hil.errors import InputError
from hil.libraries import load_control
from hil.plant.channels import POSITION, VELOCITY, Channels
from hil.plant.modes import mode_count, modes_of
from hil.plant.placement import channels_of

_INPUTS = ("voltage", "load")
_OUTPUTS = ("charge", "reading", "position", "rate")


def state_space(config: Config, count: int | None, inputs: str, outputs: str, channels: Channels | None = None) -> Any:
    """Return the first `count` modes as a `control.StateSpace` from the actuators to the sensors.

    The state is the displacement x and the velocity v of each mode, scaled so that the energy is ½Σ(x² + v²), and then
    the shunts' states. The modes that are left out deflect statically.

    `inputs` is "voltage" or "load". `outputs` is "reading", or "charge", which means the same, or else the "position"
    or the "rate" of each sensor's coordinate. Only voltages and readings include the channels' gains. If `channels` are
    given, they replace the config's channels.
    """
    control = load_control()
    modes = modes_of(config)
    channels = channels or channels_of(config)
    for label, given, known in (("inputs", inputs, _INPUTS), ("outputs", outputs, _OUTPUTS)):
        if given not in known:
            raise InputError(f"{label} is {given!r}; it must be {' or '.join(map(repr, known))}")
    for role, group in (("sensor", channels.sensors), ("actuator", channels.actuators)):
        if not group:
            raise InputError(f"the rig has no {role}, so it has no model from its actuators to its sensors")
    count = mode_count(config, count)
    rows, omega = channels.coordinates(modes), modes.frequencies[:count]
    circuits = continuous_circuits(channels)
    order = 2 * count + len(circuits.A)

    # Each matrix below acts on the state followed by the inputs.
    beam, stored, given_inputs = np.split(np.eye(order + len(channels.actuators)), [2 * count, order])
    x, v = beam[::2], beam[1::2]
    loads = np.zeros((len(rows), beam.shape[1]))
    for actuator, row in zip(channels.actuators, given_inputs, strict=True):
        loads[actuator.coordinate] += row * (actuator.gain if inputs == "voltage" else 1)
    residual = rows[:, count:] @ rows[:, count:].T
    own = [shunt.coordinate for shunt in channels.shunts]
    charge = (
        circuits.C @ stored - rows[own, :count] @ x - (residual[own] + channels.cross_matrix(channels.shunts)) @ loads
    )
    loads[own] = np.linalg.solve(channels.shunt_capacitance + residual[np.ix_(own, own)], charge)

    blocks = [[[0, w], [-w, -2 * zeta * w]] for w, zeta in zip(omega, modes.damping, strict=False)]
    rates = np.pad(scipy.linalg.block_diag(*blocks, circuits.A), ((0, 0), (0, len(given_inputs))))
    rates[1 : 2 * count : 2] += (rows[:, :count] * omega).T @ loads
    rates[2 * count :] += circuits.B @ loads[own]

    as_read = outputs in ("charge", "reading")
    sensed = []
    for sensor, cross_terms in zip(channels.sensors, channels.cross_matrix(channels.sensors), strict=True):
        row = rows[sensor.coordinate, :count]
        derivative = sensor.derivative if as_read else VELOCITY if outputs == "rate" else POSITION
        if derivative == POSITION:
            value = row @ x + (residual[sensor.coordinate] + cross_terms * as_read) @ loads
        else:
            value = (row * omega) @ (v if derivative == VELOCITY else rates[1 : 2 * count : 2])
        sensed.append(value * (sensor.gain if as_read else 1))
    return control.ss(
        *np.hsplit(rates, [order]),
        *np.hsplit(np.array(sensed), [order]),
        inputs=[f"{inputs}_{actuator.name}" for actuator in channels.actuators],
        outputs=[f"{sensor.prefix if as_read else outputs}_{sensor.name}" for sensor in channels.sensors],
    )
