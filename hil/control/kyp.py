"""Search for a Kalman-Yakubovich-Popov (KYP) certificate, with python-control's Riccati and Lyapunov solvers."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from hil.control.certificate import Certificate
from hil.control.response import response, search_real_part, state_response
from hil.control.system import System, balancing_scale
from hil.errors import HilError
from hil.libraries import load_control
from hil.numerics.arrays import Complexes, Floats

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
                    own = System(certificate.A, certificate.b, certificate.c, certificate.d)
                    if certificate.holds() and same_response(system, partial(response, own)):
                        return certificate
            except _SOLVER_FAILURES:
                continue
        _check_solvers()
    return None


def _check_solvers() -> None:
    """Raise a HilError if python-control's solvers fail on a trivial problem.

    The installation is then broken, and a failure to find a certificate does not mean that the law is at fault.
    """
    control = load_control()
    one = np.eye(1)
    try:
        control.lyap(-one, one, method="scipy")
        control.care(-one, one, 0.1 * one, -one, -0.1 * one, method="scipy")
    except _SOLVER_FAILURES as error:
        cause = f"{type(error).__name__}: {error}"
        raise HilError(f"python-control's solvers do not work in this installation: {cause}") from error


def _with_feedthrough(system: System) -> Iterator[Certificate]:
    """Yield candidate certificates for a system with d > 0, by solving the positive-real Riccati equation.

    The margin δ of each certificate is half the minimum of Re G(iω).
    """
    if system.d <= 0:
        return
    for transform, scaled in _coordinates(system):
        samples = search_real_part(scaled)
        delta = min(samples.values.min(), scaled.d) / 2
        for P in _riccati_solutions(scaled, delta, samples.frequencies, samples.values):
            yield _with_decay(Certificate(scaled.A, scaled.b, scaled.c, scaled.d, P, 0.0, delta, transform))


def _without_feedthrough(system: System) -> Iterator[Certificate]:
    """Yield candidate certificates whose matrix P satisfies Pb = c.

    Every certificate must satisfy Pb = c if d = 0. This form also works best if d is very small.

    The state is transformed so that b = c = β·e₁, where e₁ is the first unit vector. Then P = diag(1, P₂), where P₂
    must be a certificate for the system (A₂₂, A₂₁, −A₁₂, −A₁₁), which has one state fewer. That system's feedthrough
    −A₁₁ is positive if ω²·Re G tends to a positive limit at high frequency.
    """
    for transform, scaled in _coordinates(system):
        gain = float(scaled.c @ scaled.b)
        if not gain > 0:
            return
        beta = np.sqrt(gain)
        backward = np.column_stack([scaled.b / beta, null_space(scaled.c, scaled.b)])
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
    """Yield the state transform and the matrix P of each candidate certificate for `rest`.

    `rest` is the system that remains after `_without_feedthrough` has removed one state.
    """
    if rest.order == 0:
        yield rest.A, rest.A
    else:
        yield from ((found.transform, found.P) for found in _with_feedthrough(rest))


def null_space(c: Floats, b: Floats) -> Floats:
    """Return a matrix whose columns are a basis of the state vectors ζ with cᵀζ = 0.

    One entry of ζ is expressed by the other entries, which stay unchanged. An orthogonal basis is not used, because it
    would mix fast states with slow states.
    """
    pivot = int(np.abs(c * b).argmax())
    basis = np.eye(len(c))
    basis[pivot] = -c / c[pivot]
    return np.delete(basis, pivot, axis=1)


def _coordinates(system: System) -> Iterator[tuple[Floats, System]]:
    """Yield equivalent state-space forms of the system, in which to search for a certificate.

    Each item is the transform from the original state to the new state, and the transformed system. The first form only
    scales each state by a power of two. The other forms are balanced realisations.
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
    """Yield solutions P of AᵀP + PA + (c − Pb)(c − Pb)ᵀ/(2(d − δ)) + Q = 0, for smaller and smaller diagonal Q.

    Q makes the certificate's inequality strict. Q also keeps P positive definite if the system is not minimal.

    A solution exists if x*Qx < 2(Re G − δ) at every frequency, with x = (iωI − A)⁻¹b. Q is chosen so that each state
    uses only a fraction of that bound. `values` are Re G at the `frequencies`.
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


def same_response(system: System, other: Callable[[Floats], Complexes], but_at_the_ends: bool = False) -> bool:
    """Say whether `other`, a function of ω, is the frequency response G of `system`.

    At each frequency checked, the difference may be at most 1e-6 of |G|, and its real part at most 10% of Re G. With
    `but_at_the_ends`, only the frequencies within a factor of 100 of the poles are checked. Beyond them, rounding hides
    a Re G that tends to 0.
    """
    own = system.balanced()
    frequencies = search_real_part(own).frequencies
    if but_at_the_ends:
        sizes = np.abs(np.linalg.eigvals(own.A))
        frequencies = frequencies[(frequencies >= sizes.min() / 100) & (frequencies <= sizes.max() * 100)]
    expected = response(own, frequencies)
    difference = other(frequencies) - expected
    return bool(
        (np.abs(difference) <= 1e-6 * np.abs(expected)).all() and (np.abs(difference.real) <= 0.1 * expected.real).all()
    )
