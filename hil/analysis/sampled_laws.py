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
from hil.control.system import System, realise
from hil.numerics.arrays import Complexes


class QuickResponse:
    """A discrete system in the Schur form of A − I, which is quick to evaluate and keeps the digits of slow poles."""

    def __init__(self, system: StateSpace) -> None:
        self._triangle = basis = shifted = system.A - np.eye(system.order)
        scale = np.ones(system.order)
        if system.order:
            with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers for a permutation not used here
                shifted, (scale, _) = scipy.linalg.matrix_balance(shifted, permute=False, separate=True)
            self._triangle, basis = scipy.linalg.schur(shifted, "complex")
        self._B = basis.conj().T @ (system.B / scale[:, None])
        self._C = system.C * scale @ basis
        self._D = system.D

    def poles(self) -> Complexes:
        """Return the poles in z, where z is the shift by one of the system's own samples."""
        return np.asarray(1 + np.diag(self._triangle), complex)

    def at(self, change: Complexes) -> Complexes:
        """Return the response at z = 1 + change, with the axes (frequency, output, input)."""
        order, inputs = self._B.shape
        states = np.zeros((order, inputs, len(change)), complex)
        flat = states.reshape(order, inputs * len(change))
        for row in reversed(range(order)):
            later = (self._triangle[row, row + 1 :] @ flat[row + 1 :]).reshape(inputs, -1)
            states[row] = (self._B[row, :, None] + later) / (change - self._triangle[row, row])
        return np.asarray((self._C @ flat).reshape(*self._D.shape, -1).transpose(2, 0, 1) + self._D)


class SampledLaw(QuickResponse):
    """One part of a controller, from its sensors' readings to its actuators' volts. `key` is its place in a config."""

    def __init__(self, key: str, block: SampledBlock) -> None:
        super().__init__(block.system)
        self.key = key
        self.block = block

    def response(self, log_z: Complexes) -> Complexes:
        """Return the volts for each unit of reading at z = exp(log_z), with the axes (frequency, actuator, sensor)."""
        change = np.expm1(log_z)
        return np.asarray(self.at(change) + self.block.feedthrough * change[:, None, None])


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
    """Return one channel of the paper's law, times `gain`. `places` are the indices of its sensor and its actuator."""
    system, stiffness = papers_system(name, realise(channel).balanced(), channel.k, time_step, coupling)
    system = system.between(np.eye(1), np.array([[gain]]))
    block = SampledBlock(name, places[:1], places[1:], system, 1, np.array([[gain * stiffness]]))
    return SampledLaw(f"controller.{name}", block)


def papers_system(name: str, G: System, k: float, time_step: float, coupling: Coupling) -> tuple[StateSpace, float]:
    """Return one tick of the paper's law, from the motion y to the load, and the law's `Discrete.stiffness`.

    The state is ζ − input·y, and then y, both from the previous tick.
    """
    law = discretise(name, G, k, time_step, coupling)
    A = np.pad(np.eye(G.order) + law.change, (0, 1))
    A[:-1, -1] = law.change @ law.input
    C = np.append(law.output, 0.0) @ A
    C[-1] -= law.per_motion
    D = k + law.per_motion + law.output @ law.input
    return StateSpace(A, np.eye(len(A))[:, -1:], C[None], np.array([[D]])), law.stiffness
