"""The plant as a python-control system."""

from typing import Any

import numpy as np
import scipy.linalg

from hil.config.controller import CHANNELS
from hil.config.schema import Config, require_beam
from hil.errors import InputError
from hil.libraries import load_control
from hil.plant.modes import mode_count, solve_modes
from hil.plant.piezo import gains


def state_space(config: Config, count: int | None, inputs: str, outputs: str) -> Any:
    """The state is (x, v) of each mode, so the energy is half its square. Modes left out still bend statically."""
    control = load_control()
    beam, (sensor, actuator), ones = require_beam(config), gains(config), (1.0, 1.0)
    input_gains, output_gains = {"voltage": actuator, "load": ones}, {"charge": sensor, "position": ones, "rate": ones}
    for label, given, known in (("inputs", inputs, input_gains), ("outputs", outputs, output_gains)):
        if given not in known:
            raise InputError(f"{label} is {given!r}; it must be {' or '.join(map(repr, known))}")
    count, modes = mode_count(beam, count), solve_modes(beam, config.tip)
    omega, kept, left_out = modes.frequencies[:count], modes.port[:, :count], modes.port[:, count:]
    blocks = [[[0, w], [-w, -2 * zeta * w]] for w, zeta in zip(omega, modes.damping, strict=False)]
    B, position = np.zeros((2 * count, 2)), np.zeros((2, 2 * count))
    B[1::2], position[:, ::2] = (kept * omega).T, kept
    C, D = (B.T, np.zeros((2, 2))) if outputs == "rate" else (position, left_out @ left_out.T)
    before, after = np.diag(input_gains[inputs]), np.diag(output_gains[outputs])
    return control.ss(
        scipy.linalg.block_diag(*blocks),
        B @ before,
        after @ C,
        after @ D @ before,
        inputs=[f"{inputs}_{name}" for name in CHANNELS],
        outputs=[f"{outputs}_{name}" for name in CHANNELS],
    )
