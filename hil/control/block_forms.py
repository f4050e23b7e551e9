"""Turn each form of a feedback block into one state-space system, which is both verified and run."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np
import scipy.linalg

from hil.config.controller import MAX_ORDER
from hil.config.feedback import Block
from hil.control.cascade import Polynomial, cascade_of, exact, fraction_of_matrices, polynomial, rounded
from hil.control.state_space import StateSpace, tustin
from hil.control.system import System, well_conditioned
from hil.numerics.arrays import Floats

_SAME_STATE = 1e-9  # a direction that the inputs reach by less than this share is a copy of another state
_STABLE = 1e-7  # a pole is stable by a clear margin if its decay is above this share of the size of A


@lru_cache(maxsize=128)
def realise_block(block: Block) -> StateSpace:
    """Return K as a state-space system. It is continuous if `block.is_continuous`, and discrete otherwise.

    Raise an OverflowError if a pole or a gain is beyond the range of a double.
    """
    discrete = not block.is_continuous
    with np.errstate(all="ignore"):
        if block.kind:
            return realise_kind(block)
        if block.numerator and block.denominator:
            return _of_fractions(block.numerator, block.denominator, discrete)
        if block.sos:
            numerator = exact(1.0 if block.gain is None else block.gain) * math.prod(
                polynomial(row[:3]) for row in block.sos
            )
            return _of_fraction(numerator, math.prod(polynomial(row[3:]) for row in block.sos), discrete)
        if block.gain is not None:
            return _of_fraction(exact(block.gain) * _with_roots(block.zeros), _with_roots(block.poles), discrete)
        return _of_matrices(block)


def realise_kind(block: Block) -> StateSpace:
    """Return the continuous system of a block that has a named `kind`."""
    return _pid(block) if block.kind == "pid" else _filter(block)


def _filter(block: Block) -> StateSpace:
    """Return a PPF, IRC or resonant law. Its states are in the unit of the reading, whatever its gain."""
    omega, gain = 2 * math.pi * (block.frequency_hz or 0.0), block.gain or 0.0
    if block.kind == "irc":
        return StateSpace.of(System(np.array([[-omega]]), np.array([omega]), np.array([gain]), 0.0))
    loss = 2 * (block.damping_ratio or 0.0)
    A, b = omega * np.array([[0.0, 1.0], [-1.0, -loss]]), np.array([0.0, omega])
    if block.kind == "ppf":
        return StateSpace.of(System(A, b, np.array([gain, 0.0]), 0.0))
    return StateSpace.of(System(A, b, gain * np.array([1.0, loss]), -gain))


def _pid(block: Block) -> StateSpace:
    """Return a PID law of the reading minus the setpoint. Its first state is the integral term, in volts."""
    parts = [StateSpace.static(np.array([[-(block.kp or 0.0)]]))]
    if block.ki:
        parts.append(StateSpace.of(System(np.zeros((1, 1)), np.array([-block.ki]), np.ones(1), 0.0)))
    if block.kd:
        omega = 2 * math.pi * (block.filter_hz or 0.0)
        gain = block.kd * omega
        parts.append(StateSpace.of(System(np.array([[-omega]]), np.array([omega]), np.array([gain]), -gain)))
    return StateSpace.summed(parts)


def _of_matrices(block: Block) -> StateSpace:
    """Return the user's matrices, unless they are a single loop's that is too badly conditioned to compute with."""
    n, inputs, outputs = len(block.A or ()), len(block.sensors), len(block.actuators)
    shapes = {"A": (n, n), "B": (n, inputs), "C": (outputs, n), "D": (outputs, inputs)}
    given = StateSpace(*(_array(getattr(block, name), shape) for name, shape in shapes.items()))
    if block.is_single and 1 < n <= MAX_ORDER and not well_conditioned(single := given.single()):
        fraction = fraction_of_matrices(single.A, single.b, single.c, single.d)
        return _cascade(*fraction, not block.is_continuous) or given
    return given


def _array(rows: Sequence[Sequence[float]] | None, shape: tuple[int, int]) -> Floats:
    return np.array(rows, float) if rows and all(shape) else np.zeros(shape)


def _with_roots(roots: Sequence[tuple[float, float]] | None) -> Polynomial:
    """Return the exact monic polynomial with these roots. Both roots of each complex pair are listed."""
    product = polynomial([1.0])
    for real, imaginary in roots or ():
        if imaginary >= 0:
            factor = polynomial([1.0, -real])
            product *= factor**2 + exact(imaginary) ** 2 if imaginary else factor
    return product


def _of_fractions(
    numerators: Sequence[Sequence[Sequence[float]]], denominators: Sequence[Sequence[Sequence[float]]], discrete: bool
) -> StateSpace:
    """Return a matrix of transfer functions, with a row for each actuator and a column for each sensor."""
    outputs, inputs = len(numerators), len(numerators[0])
    entries = [
        _of_fraction(polynomial(numerators[row][column]), polynomial(denominators[row][column]), discrete)
        for row, column in np.ndindex(outputs, inputs)
    ]
    whole = StateSpace.side_by_side(entries).between(
        np.tile(np.eye(inputs), (outputs, 1)), np.repeat(np.eye(outputs), inputs, axis=1)
    )
    return _without_unstable_copies(whole, discrete) if len(entries) > 1 else whole


def _of_fraction(numerator: Polynomial, denominator: Polynomial, discrete: bool) -> StateSpace:
    """Return one transfer function. Only a factor that both polynomials have exactly is cancelled."""
    common = numerator.gcd(denominator)
    numerator, denominator = numerator // common, denominator // common
    cascade = _cascade(numerator, denominator, discrete) if denominator.degree() > 1 else None
    return cascade or _companion(numerator, denominator)


def _cascade(numerator: Polynomial, denominator: Polynomial, discrete: bool) -> StateSpace | None:
    """Return the well-conditioned form of `cascade_of`, or None if the law has none.

    A discrete law is first written in s = (z − 1)/(z + 1), with no rounding. Tustin's rule then takes it back to z.
    """
    order = denominator.degree()
    if not discrete:
        matrices = cascade_of(numerator, denominator, from_coefficients=False)
        return matrices and StateSpace.of(System(*matrices))
    powers = [polynomial([1.0, 1.0]) ** k * polynomial([-1.0, 1.0]) ** (order - k) for k in range(order + 1)]
    in_s: list[Polynomial] = [
        sum(part[k] * power for k, power in enumerate(powers)) for part in (numerator, denominator)
    ]
    if in_s[1].degree() == order and (continuous := _cascade(in_s[0], in_s[1], discrete=False)):
        with suppress(np.linalg.LinAlgError):
            found = tustin(continuous, 2.0)
            return StateSpace(found.A, found.B, found.C, np.array([[rounded(numerator[order] / denominator[order])]]))
    return None


def _companion(numerator: Polynomial, denominator: Polynomial) -> StateSpace:
    order = denominator.degree()
    numerator, denominator = numerator / denominator[order], denominator / denominator[order]
    rest = numerator - numerator[order] * denominator
    A = np.eye(order, k=-1)
    A[:1] = [-rounded(denominator[k]) for k in reversed(range(order))]
    c = np.array([rounded(rest[k]) for k in reversed(range(order))])
    return StateSpace.of(System(A, np.eye(1, order)[0], c, rounded(numerator[order])))


def _without_unstable_copies(system: StateSpace, discrete: bool) -> StateSpace:
    """Remove the copies of an integrator or of an unstable pole that several entries of a transfer matrix share.

    No loop can stabilise such a copy, because the inputs cannot move it or the outputs cannot see it. Copies of stable
    poles do no harm, and stay.
    """
    if not (system.order and system.is_finite(1e150)):
        return system
    margin = _STABLE * np.linalg.norm(system.A - np.eye(system.order) * discrete, 1)

    def is_stable(real: float, imaginary: float) -> bool:
        return bool((math.hypot(real, imaginary) - 1 if discrete else real) < -margin)

    T, Z, count = scipy.linalg.schur(system.A, sort=is_stable)
    if system.order - count < 2:
        return system
    B, C = Z.T @ system.B, system.C @ Z
    X = scipy.linalg.solve_sylvester(T[:count, :count], -T[count:, count:], -T[:count, count:])
    A_rest, B_rest, C_rest = T[count:, count:], B[count:], C[:, count:] + C[:, :count] @ X
    for _ in range(2):  # the second round works on the transpose, and drops the states that the outputs cannot see
        basis = _reached(A_rest - np.eye(len(A_rest)) * discrete, B_rest)
        A_rest, B_rest, C_rest = (basis.T @ A_rest @ basis).T, (C_rest @ basis).T, (basis.T @ B_rest).T
    A = scipy.linalg.block_diag(T[:count, :count], A_rest)
    return StateSpace(A, np.vstack([B[:count] - X @ B[count:], B_rest]), np.hstack([C[:, :count], C_rest]), system.D)


def _reached(A: Floats, B: Floats) -> Floats:
    """Return an orthonormal basis of the states that the inputs can reach."""
    sizes = np.linalg.norm(B, axis=0)
    basis = scipy.linalg.orth(B[:, sizes > 0] / sizes[sizes > 0], _SAME_STATE) if sizes.any() else B[:, :0]
    step = A / (np.linalg.norm(A, 1) or 1.0)
    while 0 < basis.shape[1] < (wider := scipy.linalg.orth(np.hstack([basis, step @ basis]), _SAME_STATE)).shape[1]:
        basis = wider
    return np.asarray(basis)
