"""The eigenvalues of the beam under its ideal, continuous controller: the paper's operator 𝒜."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from hil.analysis.pairs import channel_pair
from hil.analysis.shunt_models import continuous_circuits
from hil.config.controller import Controller
from hil.control.system import System, realise
from hil.numerics.arrays import Complexes, Floats
from hil.numerics.blas import one_thread
from hil.plant.channels import Channels
from hil.plant.modes import Modes

_HIDDEN = 1e-13


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The closed loop's eigenvalues in the upper half-plane, real ones included, in order of modulus."""

    eigenvalues: Complexes
    hidden: Complexes
    """The eigenvalues of controller states that the beam cannot excite, or that never act on the beam."""


def closed_loop_spectrum(modes: Modes, channels: Channels, controller: Controller) -> Spectrum:
    """Return the eigenvalues of the beam under the continuous controller, with no delay and no signal chain."""
    systems = {}
    hidden = [np.zeros(0, complex)]
    for name, channel in controller.driven.items():
        system = realise(channel).balanced()
        for _ in range(2):  # the second round works on the transpose, and drops the states that the output lacks
            system, dropped = _excited_part(system)
            system = System(system.A.T, system.c, system.b, system.d)
            hidden.append(dropped)
        systems[name] = system
    with one_thread():
        values = scipy.linalg.eigvals(_generator(modes, channels, controller, systems), overwrite_a=True)
    return Spectrum(_upper_half(values), _upper_half(np.concatenate(hidden)))


def eigenfunction(
    modes: Modes, channels: Channels, controller: Controller, near: complex
) -> tuple[complex, Complexes, dict[str, Complexes]]:
    """Find the closed loop's eigenvalue that is nearest to `near`, by inverse iteration.

    Return the eigenvalue, the eigenvector's modal x and v as two rows, and the eigenvector's state ζ of each law.
    """
    systems = {name: realise(channel) for name, channel in controller.driven.items()}
    matrix = _generator(modes, channels, controller, systems)
    count = len(modes.frequencies)
    shift = near * (1 + 1e-7)
    factors = scipy.linalg.lu_factor(matrix - shift * np.eye(len(matrix)), overwrite_a=True)
    vector = np.concatenate([np.ones(2 * count, complex), np.zeros(len(matrix) - 2 * count)])
    for _ in range(8):
        solved = scipy.linalg.lu_solve(factors, vector)
        value = shift + np.vdot(solved, vector) / np.vdot(solved, solved)
        vector = solved / np.linalg.norm(solved)
    parts = np.split(vector[2 * count :], np.cumsum([system.order for system in systems.values()], dtype=int))
    return complex(value), vector[: 2 * count].reshape(count, 2)[::-1].T, dict(zip(systems, parts, strict=False))


def _generator(modes: Modes, channels: Channels, controller: Controller, systems: dict[str, System]) -> Floats:
    """Return the closed loop's state matrix. The state is (x, v) of each mode, ζ of each law, and the shunts'.

    The fastest mode comes first, because the slow eigenvalues lose fewer digits in that order.
    """
    omega = modes.frequencies[::-1]
    rows = channels.coordinates(modes)[:, ::-1]
    first = 2 * len(omega)
    circuits = continuous_circuits(channels)
    matrix = scipy.linalg.block_diag(np.zeros((first, first)), *(system.A for system in systems.values()), circuits.A)
    x, v = slice(0, first, 2), slice(1, first, 2)
    matrix[x, v] = np.diag(omega)
    matrix[v, x] = -np.diag(omega)
    matrix[v, v] = -np.diag(2 * modes.damping[::-1] * omega)
    for name, system in systems.items():
        sensed, loaded = (rows[end.coordinate] for end in channel_pair(channels, name))
        own = slice(first, first + system.order)
        matrix[v, x] -= controller.driven[name].k * np.outer(loaded * omega, sensed)
        matrix[v, v] -= system.d * np.outer(loaded * omega, sensed * omega)
        matrix[v, own] = -np.outer(loaded * omega, system.c)
        matrix[own, v] = np.outer(system.b, sensed * omega)
        first = own.stop
    if channels.shunts:
        shunted = rows[[shunt.coordinate for shunt in channels.shunts]]
        charges = np.zeros((len(shunted), len(matrix)))
        charges[:, x], charges[:, first:] = -shunted, circuits.C
        voltages = np.linalg.solve(channels.shunt_capacitance, charges)
        matrix[v] += (shunted * omega).T @ voltages
        matrix[first:] += circuits.B @ voltages
    return np.asarray(matrix)


def _excited_part(system: System) -> tuple[System, Complexes]:
    """Return the controllable part of a system, and the poles of the uncontrollable part.

    The two parts are separated by an orthogonal change of state, to the staircase (Hessenberg) form.
    """
    if not (system.order and system.b.any()):
        return System(np.zeros((0, 0)), np.zeros(0), np.zeros(0), system.d), np.linalg.eigvals(system.A) + 0j
    onto_input, _ = np.linalg.qr(system.b[:, None], mode="complete")
    A, turn = scipy.linalg.hessenberg(onto_input.T @ system.A @ onto_input, calc_q=True)
    links = np.append(np.abs(np.diag(A, -1)), 0.0)
    order = 1 + int(np.argmax(links <= _HIDDEN * np.abs(A).max()))
    if order == system.order:
        return system, np.zeros(0, complex)
    basis = (onto_input @ turn)[:, :order]
    return system.transformed(basis.T, basis), np.linalg.eigvals(A[order:, order:]) + 0j


def _upper_half(values: Complexes) -> Complexes:
    values = values[values.imag >= 0]
    return np.asarray(values[np.argsort(np.abs(values))])
