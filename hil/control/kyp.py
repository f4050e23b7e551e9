"""Search for a Kalman-Yakubovich-Popov (KYP) certificate, with python-control's Riccati and Lyapunov solvers."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from hil.control.certificate import Certificate
from hil.control.response import response, search_real_part, state_response
from hil.control.system import System, balancing_scale
from hil.errors import HilError
from hil.libraries import load_control
from hil.numerics.arrays import Floats

# python-control's ControlArgument, for a matrix that has overflowed, is a TypeError.
_SOLVER_FAILURES = (np.linalg.LinAlgError, ValueError, TypeError)


def find_certificate(system: System) -> Certificate | None:
    """Return a checked certificate that the system is strictly positive real (SPR), or None if none is found.

    Call this only for a system whose frequency response already shows that it is SPR.
    """
    if system.order == 0:
        empty = np.zeros((0, 0))
        return Certificate(empty, system.b, system.c, system.d, empty, 1.0, system.d / 2, empty)
    # A solver's warnings and errors prove nothing. Only the check of the certificate decides.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for candidates in (_with_feedthrough, _without_feedthrough):
            try:
                for certificate in candidates(system):
                    if certificate.holds() and _same_response(system, certificate):
                        return certificate
            except _SOLVER_FAILURES:
                continue
        _check_solvers()
    return None


def _check_solvers() -> None:
    """Raise a HilError if the solvers fail on a trivial problem. Their failures then say nothing about a law."""
    control = load_control()
    one = np.eye(1)
    try:
        control.lyap(-one, one, method="scipy")
        control.care(-one, one, 0.1 * one, -one, -0.1 * one, method="scipy")
    except _SOLVER_FAILURES as error:
        cause = f"{type(error).__name__}: {error}"
        raise HilError(f"python-control's solvers do not work in this installation: {cause}") from error


def _with_feedthrough(system: System) -> Iterator[Certificate]:
    """Yield candidate certificates for d > 0 from the positive-real Riccati equation. δ is half the minimum of Re G."""
    if system.d <= 0:
        return
    for transform, scaled in _coordinates(system):
        samples = search_real_part(scaled)
        delta = min(samples.values.min(), scaled.d) / 2
        for P in _riccati_solutions(scaled, delta, samples.frequencies, samples.values):
            yield _with_decay(Certificate(scaled.A, scaled.b, scaled.c, scaled.d, P, 0.0, delta, transform))


def _without_feedthrough(system: System) -> Iterator[Certificate]:
    """Yield candidate certificates with Pb = c. That condition is necessary if d = 0, and works best if d is tiny.

    Choose a state in which b = c = β·e₁. Then P = diag(1, P₂), and the condition on P₂ is that of the system (A₂₂, A₂₁,
    −A₁₂, −A₁₁), one order lower. Its feedthrough −A₁₁ is positive when ω²·Re G has a positive limit.
    """
    for transform, scaled in _coordinates(system):
        gain = float(scaled.c @ scaled.b)
        if not gain > 0:
            return
        beta = np.sqrt(gain)
        backward = np.column_stack([scaled.b / beta, _null_space(scaled.c, scaled.b)])
        forward = np.linalg.inv(backward)
        A = forward @ scaled.A @ backward
        b = beta * np.eye(1, system.order)[0]
        rest = System(A[1:, 1:], A[1:, 0], -A[0, 1:], -A[0, 0])
        for rest_transform, rest_P in _inner_solutions(rest):
            inner = scipy.linalg.block_diag(1.0, rest_transform)
            P = scipy.linalg.block_diag(1.0, rest_P)
            A_inner = inner @ A @ np.linalg.inv(inner)
            yield _with_decay(Certificate(A_inner, b, b, system.d, P, 0.0, system.d / 2, inner @ forward @ transform))


def _inner_solutions(rest: System) -> Iterator[tuple[Floats, Floats]]:
    """Yield each candidate (transform, P₂) for the system of lower order that `_without_feedthrough` leaves."""
    if rest.order == 0:
        yield rest.A, rest.A
    else:
        yield from ((found.transform, found.P) for found in _with_feedthrough(rest))


def _null_space(c: Floats, b: Floats) -> Floats:
    """Return a basis of the states with cᵀζ = 0.

    The basis eliminates one state. A rotation of all states would mix their time scales.
    """
    pivot = int(np.abs(c * b).argmax())
    basis = np.eye(len(c))
    basis[pivot] = -c / c[pivot]
    return np.delete(basis, pivot, axis=1)


def _coordinates(system: System) -> Iterator[tuple[Floats, System]]:
    """Yield (transform, system) for each choice of state to try.

    The first is the controller's own state, scaled by powers of two. The others are balanced realisations.
    """
    scale = balancing_scale(system)
    transform = np.diag(1 / scale)
    system = system.scaled(scale)
    yield transform, system
    for _ in range(3):  # each round starts from a better conditioned system
        forward, backward = _balancing_transform(system)
        transform = forward @ transform
        system = system.transformed(forward, backward)
        yield transform, system


def _balancing_transform(system: System) -> tuple[Floats, Floats]:
    """Return the change of state that makes the two Gramians equal and diagonal, and its inverse."""
    roots = []
    for A, vector in ((system.A, system.b), (system.A.T, system.c)):
        gramian = load_control().lyap(A, np.outer(vector, vector), method="scipy")
        sizes, directions = np.linalg.eigh((gramian + gramian.T) / 2)
        # The Gramian is zero for a hidden state. The lower bound keeps the transform invertible.
        roots.append(directions * np.sqrt(np.maximum(sizes, 1e-10 * sizes[-1] or 1.0)))
    reach, see = roots
    _, hankel, right = np.linalg.svd(see.T @ reach)
    backward = reach @ right.T / np.sqrt(hankel)
    return np.linalg.inv(backward), backward


def _riccati_solutions(system: System, delta: float, frequencies: Floats, values: Floats) -> Iterator[Floats]:
    """Yield solutions P of AᵀP + PA + (c − Pb)(c − Pb)ᵀ/(2(d − δ)) + Q = 0, for ever smaller diagonal Q.

    Q makes the inequality strict, and keeps P definite for a system that is not minimal. A solution exists while x*Qx <
    2(Re G − δ) at every frequency, with x = (iωI − A)⁻¹b, so each state gets a share of that bound.
    """
    demand = (np.abs(state_response(system, frequencies)) ** 2 / (values - delta)[:, None]).max(axis=0)
    # A state that the input never reaches could take any weight; give it one like its neighbours'.
    typical = np.abs(system.A).max() * max(1.0, float(np.linalg.norm(system.c) / (np.linalg.norm(system.b) or 1.0)))
    weights = 1 / np.maximum(demand * system.order, 1 / (1e3 * typical))
    room = 2 * (system.d - delta)
    rate = float(np.abs(system.A).max())
    # The solver is given time in units of 1/rate and gain in units of `room`, in two scalings of the state.
    scales = (np.full(system.order, np.sqrt(room / rate)), np.sqrt(room / weights))
    for share, scale in itertools.product((1.0, 1e-2, 1e-4), scales):
        scaled = system.scaled(scale)
        A, B, S = scaled.A / rate, scaled.b[:, None] / rate, -scaled.c[:, None] / room
        Q = np.diag(share * weights * scale**2 / room)
        try:
            X, _, _ = load_control().care(A, B, Q, -np.eye(1), S, method="scipy")
        except _SOLVER_FAILURES:
            continue
        P = X * room / rate / np.outer(scale, scale)
        yield (P + P.T) / 2


def _with_decay(certificate: Certificate) -> Certificate:
    """Return the certificate with ε raised from zero to half of the largest value that its inequality allows."""
    matrix = certificate.matrix()
    slack, column = matrix[:-1, :-1], matrix[:-1, -1]
    if column.any():
        slack = slack - np.outer(column, column) / matrix[-1, -1]
    try:
        return replace(certificate, epsilon=0.5 / scipy.linalg.eigvalsh(certificate.P, slack)[-1])
    except _SOLVER_FAILURES:
        return certificate


def _same_response(system: System, certificate: Certificate) -> bool:
    """Say whether the certificate has the frequency response of `system`, to within a small part of Re G."""
    own = system.balanced()
    frequencies = search_real_part(own).frequencies
    expected = response(own, frequencies)
    found = response(System(certificate.A, certificate.b, certificate.c, certificate.d), frequencies)
    difference = found - expected
    return bool(
        (np.abs(difference) <= 1e-6 * np.abs(expected)).all() and (np.abs(difference.real) <= 0.1 * expected.real).all()
    )
