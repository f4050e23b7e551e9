"""The eigenvalues of the beam under its ideal, continuous controller: the paper's operator 𝒜."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from hil.config.controller import CHANNELS, Controller
from hil.control.system import System, balancing_scale, realise
from hil.numerics.arrays import Complexes, Floats
from hil.numerics.blas import one_thread
from hil.plant.modes import Modes

_HIDDEN = 1e-13


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Each has no negative imaginary part, and they are in order of modulus."""

    eigenvalues: Complexes
    hidden: Complexes
    """Of controller states that the beam cannot excite or never feels."""


def closed_loop_spectrum(modes: Modes, controller: Controller) -> Spectrum:
    systems, hidden = {}, [np.zeros(0, complex)]
    for name, channel in controller.driven.items():
        system = realise(channel)
        system = system.scaled(balancing_scale(system))
        for _ in range(2):
            system, dropped = _excited_part(system)
            system = System(system.A.T, system.c, system.b, system.d)
            hidden.append(dropped)
        systems[name] = system
    with one_thread():
        values = scipy.linalg.eigvals(_generator(modes, controller, systems), overwrite_a=True)
    return Spectrum(_upper_half(values), _upper_half(np.concatenate(hidden)))


def eigenfunction(
    modes: Modes, controller: Controller, near: complex
) -> tuple[complex, Complexes, dict[str, Complexes]]:
    """The eigenvalue nearest to `near`, its x and v as two rows, and each channel's ζ. By inverse iteration."""
    systems = {name: realise(channel) for name, channel in controller.driven.items()}
    matrix, count, shift = _generator(modes, controller, systems), len(modes.frequencies), near * (1 + 1e-7)
    factors = scipy.linalg.lu_factor(matrix - shift * np.eye(len(matrix)), overwrite_a=True)
    vector = np.concatenate([np.ones(2 * count, complex), np.zeros(len(matrix) - 2 * count)])
    for _ in range(8):
        solved = scipy.linalg.lu_solve(factors, vector)
        value = shift + np.vdot(solved, vector) / np.vdot(solved, solved)
        vector = solved / np.linalg.norm(solved)
    parts = np.split(vector[2 * count :], np.cumsum([system.order for system in systems.values()], dtype=int))
    return complex(value), vector[: 2 * count].reshape(count, 2)[::-1].T, dict(zip(systems, parts, strict=False))


def _generator(modes: Modes, controller: Controller, systems: dict[str, System]) -> Floats:
    """For (x, v) of each mode, then each ζ. The fastest mode comes first, which spares the slow ones' digits."""
    omega, count = modes.frequencies[::-1], len(modes.frequencies)
    matrix = scipy.linalg.block_diag(np.zeros((2 * count, 2 * count)), *(system.A for system in systems.values()))
    x, v, first = slice(0, 2 * count, 2), slice(1, 2 * count, 2), 2 * count
    matrix[x, v], matrix[v, x], matrix[v, v] = (
        np.diag(omega),
        -np.diag(omega),
        -np.diag(2 * modes.damping[::-1] * omega),
    )
    for name, system in systems.items():
        position, own = modes.port[CHANNELS.index(name), ::-1], slice(first, first + system.order)
        rate = position * omega
        matrix[v, x] -= controller.driven[name].k * np.outer(rate, position)
        matrix[v, v] -= system.d * np.outer(rate, rate)
        matrix[v, own], matrix[own, v] = -np.outer(rate, system.c), np.outer(system.b, rate)
        first = own.stop
    return np.asarray(matrix)


def _excited_part(system: System) -> tuple[System, Complexes]:
    """The part of a system that its input reaches, and the poles of the rest. By the staircase form."""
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
