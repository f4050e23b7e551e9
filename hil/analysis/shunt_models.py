"""The shunts as linear systems: in continuous time, in the frequency domain, and as the kernel steps them."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from hil.numerics.arrays import Complexes, Floats
from hil.plant.channels import Channels
from hil.plant.shunts import build_shunts


class Circuits(NamedTuple):
    """The shunts' resistors and inductors: ṡ = A·s + B·V and q = C·s, for the ports' voltages V and charges q.

    The state s is each charge and each inductor's current, scaled so that half the square of each is an energy.
    """

    A: Floats
    B: Floats
    C: Floats


def continuous_circuits(channels: Channels) -> Circuits:
    parts = [(np.zeros((0, 0)),) * 3]
    for shunt, capacitance in zip(channels.shunts, np.diag(channels.shunt_capacitance), strict=True):
        R, L, root = shunt.resistance, shunt.inductance, np.sqrt(capacitance)
        if L:
            A = np.array([[0.0, 1 / (root * np.sqrt(L))], [0.0, -R / L]])
            parts.append((A, np.array([[0.0], [-1 / np.sqrt(L)]]), np.array([[root, 0.0]])))
        else:
            parts.append((np.zeros((1, 1)), np.array([[-1 / (R * root)]]), np.array([[root]])))
    return Circuits(*(scipy.linalg.block_diag(*blocks) for blocks in zip(*parts, strict=True)))


def shunt_voltages(channels: Channels, s: Complexes, own: Complexes, others: Complexes) -> Complexes:
    """Return the shunts' voltages, with the axes (frequency, shunt, load), for each of some other loads.

    `own` is the motion of each shunt's coordinate for a volt on each shunt. `others` is the charge that each of the
    other loads puts on each shunt while the shunts are shorted. The circuits obey V = −(R·s + L·s²)·q.
    """
    resistance, inductance = np.array([(one.resistance, one.inductance) for one in channels.shunts]).reshape(-1, 2).T
    impedance = (resistance * s[:, None] + inductance * s[:, None] ** 2)[:, :, None]
    matrix = np.eye(len(resistance)) + impedance * (own + channels.shunt_capacitance)
    return np.asarray(np.linalg.solve(matrix, -impedance * others), complex)


def one_tick(
    channels: Channels, rows: Floats, increments: tuple[Floats, ...], dt: float
) -> tuple[Floats, Floats, Floats]:
    """Return the matrices A and B of one tick of the beam and its shunts. hil.plant.shunts has the equations.

    The state is x of every mode, v of every mode, and then each shunt's w and each shunt's current. The last two are
    scaled as in `Circuits`. B has a column for the load on each coordinate, whose weights are the `rows`.
    A third matrix gives the shunts' voltages during the tick, from the state followed by the loads.
    """
    xx, xv, vv = increments
    A = np.block([[np.diag(1 + xx), np.diag(xv)], [np.diag(-xv), np.diag(1 + vv)]])
    B = np.hstack([-xx * rows, xv * rows]).T
    if not channels.shunts:
        return A, B, np.zeros((0, len(A) + len(rows)))
    shunts, C, cross = build_shunts(channels, dt), channels.shunt_capacitance, channels.cross_matrix(channels.shunts)
    own, beam, count = shunts["coordinate"], len(A), len(shunts)
    conductance, memory = shunts["conductance"], shunts["memory"]
    # Each matrix below acts on the state followed by the loads.
    w, current, loads = np.split(np.eye(2 * count + len(rows), beam + 2 * count + len(rows), beam), [count, 2 * count])
    compliance = rows[own] @ B[: len(xx)]
    excess = 2 * C @ w + (conductance * memory)[:, None] * current - (compliance + 2 * cross) @ loads
    excess[:, :beam] -= np.hstack([rows[own] * xx, rows[own] * xv])
    voltage = np.linalg.solve(np.diag(conductance) + 2 * C + compliance[:, own], excess)
    mean_current = conductance[:, None] * (memory[:, None] * current - voltage) / dt
    step = np.vstack(
        [
            np.hstack([A, np.zeros((beam, 2 * count)), B]) + B[:, own] @ voltage,
            2 * (voltage + np.linalg.solve(C, cross) @ loads) - w,
            (2 * mean_current - current) * (memory > 0)[:, None],
        ]
    )
    scale = np.sqrt(np.concatenate([np.ones(beam), np.diag(C), np.where(memory > 0, shunts["inductance"], 1.0)]))
    step *= scale[:, None]
    voltage[:, : len(scale)] /= scale
    return step[:, : len(scale)] / scale, step[:, len(scale) :], voltage
