"""Each part of a controller, be it a channel of the paper's law or a feedback block, as one discrete linear system."""

import numpy as np
import scipy.linalg

from hil.analysis.hardware import Hardware
from hil.analysis.pairs import channel_pair
from hil.config.controller import Channel
from hil.config.controller_model import ControllerModel
from hil.config.run import Coupling
from hil.control.law import discretise
from hil.control.sampled_block import SampledBlock, sample_blocks
from hil.control.state_space import StateSpace
from hil.control.system import realise
from hil.numerics.arrays import Complexes


class SampledLaw:
    """One part of a controller, from its sensors' readings to its actuators' volts. `key` is its place in a config."""

    def __init__(self, key: str, block: SampledBlock) -> None:
        self.key = key
        self.block = block
        # The Schur form of A − I makes `response` fast, and keeps the digits of poles that are close to z = 1.
        system = block.system
        self._triangle = self._basis = shifted = system.A - np.eye(system.order)
        scale = np.ones(system.order)
        if system.order:
            with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers for a permutation not used here
                shifted, (scale, _) = scipy.linalg.matrix_balance(shifted, permute=False, separate=True)
            self._triangle, self._basis = scipy.linalg.schur(shifted, "complex")
        self._B = self._basis.conj().T @ (system.B / scale[:, None])
        self._C = system.C * scale @ self._basis

    def poles(self) -> Complexes:
        """Return the poles in z, where z is the shift by one of the law's own samples."""
        return np.asarray(1 + np.diag(self._triangle), complex)

    def response(self, log_z: Complexes) -> Complexes:
        """Return the volts for each unit of reading at z = exp(log_z), with the axes (frequency, actuator, sensor)."""
        change, (order, inputs) = np.expm1(log_z), self._B.shape
        states = np.zeros((order, len(change), inputs), complex)
        for row in reversed(range(order)):
            later = np.tensordot(self._triangle[row, row + 1 :], states[row + 1 :], 1)
            states[row] = (self._B[row] + later) / (change - self._triangle[row, row])[:, None]
        direct = self.block.system.D + self.block.feedthrough * change[:, None, None]
        return np.asarray(np.tensordot(self._C, states, 1).transpose(1, 0, 2) + direct)


def sampled_laws(hardware: Hardware, controller: ControllerModel) -> list[SampledLaw]:
    """Return every part of the controller as it runs on this hardware."""
    channels, loop = hardware.channels, hardware.loop
    laws = []
    for name, channel in controller.driven.items():
        sensor, actuator = channel_pair(channels, name)
        places = channels.sensors.index(sensor), channels.actuators.index(actuator)
        gain = -1 / (sensor.gain * actuator.gain)
        laws.append(_papers_law(name, channel, loop.time_step, loop.coupling, gain, places))
    blocks = sample_blocks(controller.feedback, hardware.interface)
    return laws + [SampledLaw(f"feedback.{block.name}", block) for block in blocks]


def law_stiffness(channel: Channel, time_step: float, implicit: bool, z: Complexes) -> Complexes:
    """Return the discrete law's load Θ per unit of motion y at each z, without any signal chain."""
    law = _papers_law("angle", channel, time_step, "implicit" if implicit else "sampled", 1.0, (0, 0))
    return law.response(np.log(z + 0j))[:, 0, 0]


def _papers_law(
    name: str, channel: Channel, time_step: float, coupling: Coupling, gain: float, places: tuple[int, int]
) -> SampledLaw:
    """Return one channel of the paper's law, times `gain`. `places` are the indices of its sensor and its actuator.

    The state is ζ − input·y, and then y, both from the previous tick.
    """
    law = discretise(name, realise(channel).balanced(), channel.k, time_step, coupling)
    step = np.eye(len(law.input)) + law.change
    A = scipy.linalg.block_diag(step, 0.0)
    A[:-1, -1] = law.change @ law.input
    C = np.append(law.output, 0.0) @ A
    C[-1] -= law.per_motion
    D = channel.k + law.per_motion + law.output @ law.input
    system = StateSpace(A, np.eye(len(A))[:, -1:], gain * C[None], np.array([[gain * D]]))
    block = SampledBlock(name, places[:1], places[1:], system, 1, np.array([[gain * law.stiffness]]))
    return SampledLaw(f"controller.{name}", block)
