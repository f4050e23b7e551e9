"""The paper's example as one would step it with SciPy, python-control or OpenSeesPy.

Each is built for a uniform, undamped beam, and returns a function from a number of ticks to the time that they took and
the tip's angle and deflection. They record the tip alone and keep no ledger. They get the controller in its minimal
form, G(s) = d + gain/(s + pole), where `hil` steps the paper's ten states a channel.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.blas import dsbmv
from scipy.linalg.lapack import dpbtrs

from hil.numerics.arrays import Floats

Stepper = Callable[[int], tuple[float, Floats]]

TIME_STEP, TIP_BODY = 0.01, np.array([0.1, 0.1])
K_TIP, D_TIP, GAIN, POLE = 0.01, 0.02, 10.0, 1.0
OPENSEES_SYSTEMS = ("BandSPD", "ProfileSPD", "BandGeneral")

_BANDS = 3
_TIP = np.array([-1, -2])


def _assemble(element: Floats, count: int) -> Floats:
    """Lower banded form, without the clamped node."""
    bands = np.zeros((_BANDS + 1, 2 * count + 2))
    for row, column in zip(*np.tril_indices(4), strict=True):
        bands[row - column, column : column + 2 * count : 2] += element[row, column]
    return np.asfortranarray(bands[:, 2:])


def _beam(count: int) -> tuple[Floats, Floats, Floats]:
    """M, K, and the static bend whose tip deflection is 1."""
    h, x = 1 / count, np.arange(1, count + 1) / count
    lengths = np.outer([1, h, 1, h], [1, h, 1, h])
    mass = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * h / 420
    bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) / h**3
    M = _assemble(mass * lengths, count)
    M[0, _TIP] += TIP_BODY
    return M, _assemble(bending * lengths, count), np.column_stack([x**2 * (3 - x) / 2, 3 * x * (2 - x) / 2]).ravel()


def _nodal_step(count: int) -> tuple[Callable[[Floats, Floats, Floats], tuple[Floats, Floats, Floats]], Floats]:
    """Crank-Nicolson for displacements, velocities and the controller's states: two banded products and one solve."""
    dt, (M, K, bend) = TIME_STEP, _beam(count)
    R = 1 / (1 + dt / 2 * POLE)
    system = 2 / dt**2 * M + K / 2
    system[0, _TIP] += K_TIP / 2 + D_TIP / dt + GAIN * R / 2
    factor = np.asfortranarray(cholesky_banded(system, lower=True))

    def step(u: Floats, v: Floats, states: Floats) -> tuple[Floats, Floats, Floats]:
        load = dsbmv(_BANDS, -1.0, K, u, beta=1.0, y=dsbmv(_BANDS, 2 / dt, M, v, lower=1), lower=1, overwrite_y=1)
        load[-2:] -= K_TIP * u[-2:] + GAIN * R * states
        change = dpbtrs(factor, load, lower=1, overwrite_b=1)[0]
        return u + change, 2 / dt * change - v, (2 * R - 1) * states + R * change[-2:]

    return step, bend


def scipy_banded(count: int) -> Stepper:
    step, bend = _nodal_step(count)

    def run(ticks: int) -> tuple[float, Floats]:
        u, v, states, rows = bend, np.zeros_like(bend), np.zeros(2), np.empty((ticks + 1, 2))
        rows[0] = u[-2:]
        began = time.perf_counter()
        for tick in range(1, ticks + 1):
            u, v, states = step(u, v, states)
            rows[tick] = u[-2:]
        return time.perf_counter() - began, rows[:, ::-1]

    return run


def forced_response(count: int) -> Stepper:
    """The loop is closed and discretised beforehand, which is its quickest case."""
    import control

    step, bend = _nodal_step(count)
    n = len(bend)
    identity = np.eye(2 * n + 2)
    A = np.array([np.concatenate(step(*np.split(unit, [n, 2 * n]))) for unit in identity]).T.copy()
    system = control.ss(A, np.zeros((len(A), 1)), identity[n + _TIP], 0, TIME_STEP)

    def run(ticks: int) -> tuple[float, Floats]:
        times, start = np.arange(ticks + 1) * TIME_STEP, np.concatenate([bend, np.zeros(n + 2)])
        began = time.perf_counter()
        response = control.forced_response(system, times, 0.0, start, squeeze=False)
        return time.perf_counter() - began, response.outputs.T

    return run


def opensees(count: int, system: str) -> Stepper:
    """Newmark's average acceleration, factored once, with every tick in one call and a binary recorder."""
    import openseespy.opensees as ops

    def run(ticks: int) -> tuple[float, Floats]:
        bend = _opensees_model(ops, count)
        ops.constraints("Plain")
        ops.numberer("Plain")
        ops.system(system)
        ops.algorithm("Linear", "-factorOnce")
        ops.integrator("Newmark", 0.5, 0.25)
        ops.analysis("Transient")
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "tip")
            ops.recorder("Node", "-binary", str(file), "-node", count, "-dof", 3, 2, "disp")
            began = time.perf_counter()
            ops.analyze(ticks, TIME_STEP)
            seconds = time.perf_counter() - began
            ops.wipe()
            rows = np.fromfile(file, [("tip", "f8", 2), ("newline", "u1")])["tip"]
        return seconds, np.vstack([bend[_TIP], rows])

    return run


def _opensees_model(ops: Any, count: int) -> Floats:
    """G(s) is a dashpot beside a spring and a dashpot in series, which meet at a node with no mass."""
    M, _, bend = _beam(count)
    load = np.zeros_like(bend)
    load[_TIP] = -K_TIP * bend[_TIP] - [0, 3]  # a force of 3 held the bend
    acceleration = cho_solve_banded((cholesky_banded(M, lower=True), True), load)
    between, ground = count + 1, count + 2
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    for node in range(ground + 1):
        ops.node(node, min(node / count, 1.0), 0.0)
        ops.fix(node, 1, *[int(node in (0, ground))] * 2)
    ops.mass(count, 0.0, TIP_BODY[1], TIP_BODY[0])
    ops.geomTransf("Linear", 1)
    for node in range(count):
        ops.element("elasticBeamColumn", node + 1, node, node + 1, 1.0, 1.0, 1.0, 1, "-mass", 1.0, "-cMass")
    links = (ground, count, K_TIP, D_TIP), (between, count, GAIN, 0.0), (ground, between, 0.0, GAIN / POLE)
    for tag, (first, second, stiffness, viscosity) in enumerate(links, count + 1):
        ops.uniaxialMaterial("Elastic", tag, stiffness, viscosity)
        ops.element("zeroLength", tag, first, second, "-mat", tag, tag, "-dir", 2, 3)
    for node in range(1, ground):
        for dof in (2, 3):
            at = 2 * (min(node, count) - 1) + dof - 2
            ops.setNodeDisp(node, dof, bend[at], "-commit")
            ops.setNodeAccel(node, dof, acceleration[at], "-commit")
    return bend
