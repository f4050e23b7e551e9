"""The closed loop in state space: the matrix that takes its whole state through one frame."""

from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from hil.analysis.chain_models import chain_systems
from hil.analysis.linear_loop import LinearLoop
from hil.analysis.shunt_models import one_tick
from hil.config.chain import Actuator, Sensor
from hil.control.sampled_block import SampledBlock
from hil.control.state_space import StateSpace
from hil.errors import InputError
from hil.numerics.arrays import Complexes, Floats
from hil.plant.channels import ACCELERATION, POSITION

Owner = int | str
"""What a state belongs to: the index of a mode, or words such as "feedback.lq" or "the delay"."""

QUICK_ORDER = 1200
"""The poles of a loop with up to this many states take about a second to find."""

_MOST_SAMPLING_TICKS = 2000


class Labelled(NamedTuple):
    """A system, and the owner of each of its states."""

    system: StateSpace
    owners: list[Owner]


def plant_matrices(loop: LinearLoop) -> Labelled:
    """Return one tick of the open plant, from the commands of the loop's actuators to the readings of its sensors."""
    drives = [_chain(one.chain, one.gain, loop.time_step) for one in loop.actuators]
    reads = [_chain(one.chain, one.gain, loop.time_step) for one in loop.sensors]
    beam, beam_owners = _beam(loop)
    owners: list[Owner] = []
    for actuator, chain in zip(loop.actuators, drives, strict=True):
        owners += [f"the signal chain of actuator.{actuator.name}"] * chain.order
    owners += beam_owners
    for sensor, chain in zip(loop.sensors, reads, strict=True):
        owners += [f"the leakage of sensor.{sensor.name}"] * chain.order
    return Labelled(StateSpace.side_by_side(drives).then(beam).then(StateSpace.side_by_side(reads)), owners)


def _chain(table: Sensor | Actuator, gain: float, time_step: float) -> StateSpace:
    parts = map(StateSpace.of, chain_systems(table, time_step))
    return reduce(StateSpace.then, parts, StateSpace.static(np.array([[gain]])))


def _beam(loop: LinearLoop) -> Labelled:
    """Return the beam with its shunts, from the actuators' loads to the quantities that the sensors measure.

    An acceleration and the cross terms belong to the tick before. Each sensor that has them gets a state for them.
    """
    hardware, count = loop.hardware, len(loop.hardware.frequencies)
    channels, rows = hardware.channels, hardware.coordinates
    A, B, shunt_voltages = one_tick(channels, rows, loop.modes.increments, loop.time_step)
    order = len(A)
    # Each row below acts on the state followed by the load on every coordinate.
    step = np.hstack([A, B])
    state, loads = np.split(np.eye(step.shape[1]), [order])
    loads[[shunt.coordinate for shunt in channels.shunts]] += shunt_voltages
    owners: list[Owner] = [*range(count), *range(count), *(f"shunt.{shunt.name}" for shunt in channels.shunts * 2)]
    outputs = np.zeros((len(loop.sensors), order + len(loop.sensors)))
    remembered: list[Floats] = []
    for output, sensor, crossed in zip(outputs, loop.sensors, channels.cross_matrix(loop.sensors), strict=True):
        velocity, earlier = rows[sensor.coordinate] * hardware.frequencies, crossed @ loads
        if sensor.derivative == POSITION:
            output[:count] = rows[sensor.coordinate]
        elif sensor.derivative == ACCELERATION:
            earlier += velocity @ (step - state)[count : 2 * count] / loop.time_step
        else:
            output[count : 2 * count] = velocity
        if earlier.any():
            output[order + len(remembered)] = 1.0
            remembered.append(earlier)
            owners.append(f"the last tick's part of sensor.{sensor.name}")
    step = np.vstack([step, *remembered])
    loaded = [order + actuator.coordinate for actuator in loop.actuators]
    A = np.pad(step[:, :order], ((0, 0), (0, len(remembered))))
    direct = np.zeros((len(outputs), len(loaded)))
    return Labelled(StateSpace(A, step[:, loaded], outputs[:, : len(step)], direct), owners)


def loop_order(loop: LinearLoop, delay: int) -> int:
    """Return a bound on the number of states of the closed loop, with a delay of `delay` ticks."""
    plant = 2 * len(loop.hardware.frequencies) + 2 * len(loop.hardware.channels.shunts)
    held = sum(len(law.block.actuators) for law in loop.laws if law.block.period > 1)
    remembered = sum(sensor.derivative == ACCELERATION or bool(sensor.cross_terms) for sensor in loop.sensors)
    return plant + len(loop.own_poles()) + held + remembered + delay * len(loop.actuators)


def frame_matrix(loop: LinearLoop, delay: int) -> tuple[Floats, list[Owner]]:
    """Return the matrix of one frame of the closed loop, with `delay` ticks of delay, and the owner of each state."""
    periods = {law.block.period for law in loop.laws if law.block.period > 1}
    if sum(loop.frame // period for period in periods) > _MOST_SAMPLING_TICKS:
        raise InputError(
            f"the blocks' samples repeat only every {loop.frame} ticks, which is too many to analyse; give the blocks "
            "time steps that are multiples of each other"
        )
    plant, owners = plant_matrices(loop)
    line = delay_line(delay, len(loop.actuators))
    inputs = np.vstack([np.equal.outer(law.block.sensors, loop.sensor_indices) for law in loop.laws]).astype(float)
    outputs = np.hstack([np.equal.outer(loop.actuator_indices, law.block.actuators) for law in loop.laws]).astype(float)
    feedthrough = StateSpace.side_by_side([StateSpace.static(law.block.feedthrough) for law in loop.laws]).D

    @cache
    def tick(sampling: frozenset[int], repeats: int = 1) -> Floats:
        if repeats > 1:
            return np.linalg.matrix_power(tick(sampling), repeats)
        laws = [_with_hold(law.block, law.block.period in sampling) for law in loop.laws]
        controller = StateSpace.side_by_side(laws).between(inputs, outputs).then(line)
        return closed(plant, controller, outputs @ feedthrough @ inputs)

    starts = sorted({0}.union(*(range(0, loop.frame, period) for period in periods)))
    factors = []
    for start, end in zip(starts, [*starts[1:], loop.frame], strict=True):
        factors.append(tick(frozenset(period for period in periods if start % period == 0)))
        if end - start > 1:
            factors.append(tick(frozenset(), end - start - 1))
    for law in loop.laws:
        owners += [law.key] * _with_hold(law.block, True).order
    return reduce(lambda earlier, later: later @ earlier, factors), owners + ["the delay"] * line.order


def delay_line(ticks: int, signals: int) -> StateSpace:
    """Return the system that delays some signals by a number of ticks."""
    order = ticks * signals
    direct = np.eye(signals) * (ticks == 0)
    return StateSpace(
        np.eye(order, k=-signals), np.eye(order, signals), np.eye(signals, order, order - signals), direct
    )


def _with_hold(block: SampledBlock, samples: bool) -> StateSpace:
    """Return one tick of a law. If it samples only every few ticks, the volts that it holds are further states."""
    system = block.system
    if block.period == 1:
        return system
    outputs = len(system.D)
    if samples:
        A = np.pad(np.vstack([system.A, system.C]), ((0, 0), (0, outputs)))
        return StateSpace(A, np.vstack([system.B, system.D]), A[system.order :], system.D)
    A = np.eye(system.order + outputs)
    return StateSpace(A, np.zeros((len(A), system.D.shape[1])), A[system.order :], np.zeros_like(system.D))


def closed(plant: StateSpace, controller: StateSpace, feedthrough: Floats) -> Floats:
    """Return the matrix of one step of a closed loop, with the plant's states first. The plant's D is zero.

    The command is the controller's output, plus `feedthrough` times the change of the readings during the step.
    """
    command = np.hstack([controller.D @ plant.C, controller.C])
    if feedthrough.any():
        command[:, : plant.order] += feedthrough @ (plant.C @ plant.A - plant.C)
        command = np.linalg.solve(np.eye(len(command)) - feedthrough @ plant.C @ plant.B, command)
    upper = plant.B @ command
    upper[:, : plant.order] += plant.A
    return np.vstack([upper, np.hstack([controller.B @ plant.C, controller.A])])


def as_rates(poles: Complexes, duration: float) -> Complexes:
    """Convert the poles of a step of `duration` seconds to values of s, with frequencies that are not negative."""
    return np.asarray((np.log(np.maximum(np.abs(poles), 1e-300)) + 1j * np.abs(np.angle(poles))) / duration)
