"""A linear system with any number of inputs and outputs, in continuous or in discrete time."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hil.control.system import System
from hil.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The system whose output is C·x + D·u. The rate of its state x, or its next state, is A·x + B·u."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats

    @property
    def order(self) -> int:
        return len(self.A)

    @classmethod
    def static(cls, D: Floats) -> Self:
        """Return the system that has no state, and multiplies its input by D."""
        return cls(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)

    @classmethod
    def of(cls, system: System) -> Self:
        """Return a system that has one input and one output in this form."""
        return cls(system.A, system.b[:, None], system.c[None], np.array([[system.d]]))

    @classmethod
    def side_by_side(cls, systems: list["StateSpace"]) -> Self:
        """Return the system whose states, inputs and outputs are those of the `systems`, one after another."""
        return cls(*(_along_the_diagonal([getattr(one, name) for one in systems]) for name in "ABCD"))

    @classmethod
    def summed(cls, systems: list["StateSpace"]) -> Self:
        """Return the sum of systems that have the same inputs and outputs."""
        A = _along_the_diagonal([one.A for one in systems])
        B, C = np.vstack([one.B for one in systems]), np.hstack([one.C for one in systems])
        return cls(A, B, C, np.sum([one.D for one in systems], axis=0))

    def single(self) -> System:
        """Return the path from the first input to the first output."""
        return System(self.A, self.B[:, 0], self.C[0], float(self.D[0, 0]))

    def then(self, second: "StateSpace") -> "StateSpace":
        """Return this system followed by `second`. This system's states come first."""
        A = np.block([[self.A, np.zeros((self.order, second.order))], [second.B @ self.C, second.A]])
        return StateSpace(
            A, np.vstack([self.B, second.B @ self.D]), np.hstack([second.D @ self.C, second.C]), second.D @ self.D
        )

    def between(self, inputs: Floats, outputs: Floats) -> "StateSpace":
        """Return the system with its input multiplied by the matrix `inputs`, and its output by `outputs`."""
        return StateSpace(self.A, self.B @ inputs, outputs @ self.C, outputs @ self.D @ inputs)

    def is_finite(self, largest: float) -> bool:
        """Say whether the size of every coefficient is at most `largest`."""
        return all((np.abs(matrix) <= largest).all() for matrix in (self.A, self.B, self.C, self.D))


def _along_the_diagonal(blocks: list[Floats]) -> Floats:
    """Do what `scipy.linalg.block_diag` does, without its overhead, which a design would pay for every candidate."""
    matrix = np.zeros((sum(len(block) for block in blocks), sum(block.shape[1] for block in blocks)))
    row = column = 0
    for block in blocks:
        matrix[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return matrix


def tustin(system: StateSpace, time_step: float) -> StateSpace:
    """Discretise a continuous system by Tustin's rule, s = (2/Δt)(z − 1)/(z + 1).

    With R = (I − Δt·A/2)⁻¹, the discrete state is x − (Δt/2)·R·B·u. It tends to the continuous state x as Δt shrinks,
    and it keeps its meaning when a gain in C changes. A pole at 2/Δt raises a LinAlgError.
    """
    R = np.linalg.inv(np.eye(system.order) - time_step / 2 * system.A)
    RB = R @ system.B
    A = np.eye(system.order) + time_step * R @ system.A
    return StateSpace(A, time_step * R @ RB, system.C, system.D + time_step / 2 * system.C @ RB)


def midpoint(system: StateSpace, time_step: float) -> tuple[StateSpace, Floats]:
    """Discretise a continuous system for implicit coupling, where its output is that of the middle of the next tick.

    Return the discrete system and its feedthrough G. The output is the discrete system's, plus G times the change of
    the input during that tick. Solved with the beam, this is the Crank-Nicolson step of the whole closed loop.
    """
    sampled = tustin(system, time_step)
    C = system.C @ (np.eye(system.order) + sampled.A) / 2
    return StateSpace(sampled.A, sampled.B, C, sampled.D + system.C @ sampled.B / 2), sampled.D / 2
