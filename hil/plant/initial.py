"""The beam's state at tick 0."""

import numpy as np

from hil.config.beam import Initial
from hil.config.profile import Profile
from hil.errors import InputError
from hil.numerics.arrays import Floats
from hil.plant.elements import TIP_DEFLECTION
from hil.plant.modes import Modes


def initial_state(initial: Initial, modes: Modes) -> tuple[Floats, Floats]:
    """Return the modal displacements x and the modal velocities v at tick 0."""
    x = modes.static_bend(initial.tip_deflection)
    if initial.mode:
        index = initial.mode - 1
        at_tip = modes.shapes[TIP_DEFLECTION, index]
        if abs(at_tip) <= 1e-6 * np.abs(modes.shapes[TIP_DEFLECTION::-2, index]).max():
            raise InputError(
                f"initial.mode is {initial.mode}, but the tip almost does not move in that mode, so "
                "initial.tip_deflection cannot set its size"
                + ("; give the shape as initial.deflection instead" if len(modes.nodes) else "")
            )
        x = np.zeros_like(x)
        x[index] = initial.tip_deflection / at_tip
    if initial.deflection:
        x = _interpolated(initial.deflection, modes)
    v = _interpolated(initial.velocity, modes) / modes.frequencies if initial.velocity else np.zeros_like(x)
    return x, v


def _interpolated(shape: Profile, modes: Modes) -> Floats:
    """Return the modal displacements x of a shape that is given as a polynomial or as a table.

    A table's points are joined by a cubic spline with zero slope at the clamp, which is the curve of least bending.
    Straight lines are not used, because a corner would have infinite bending energy.
    """
    from scipy.interpolate import CubicSpline

    nodes = modes.nodes[1:]
    if shape.table:
        spline = CubicSpline(shape.table.places, shape.table.values, bc_type=("clamped", "natural"))
        return modes.from_nodes(spline(nodes), spline(nodes, 1))
    curve = np.polynomial.Polynomial(shape.polynomial or (0.0,), domain=[0, nodes[-1]], window=[0, 1])
    return modes.from_nodes(curve(nodes), curve.deriv()(nodes))
