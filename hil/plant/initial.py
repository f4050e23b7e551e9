"""The beam's state at tick 0."""

import numpy as np

from hil.config.beam import Initial
from hil.config.profile import Profile
from hil.errors import InputError
from hil.numerics.arrays import Floats
from hil.plant.modes import Modes


def initial_state(initial: Initial, modes: Modes) -> tuple[Floats, Floats]:
    """x and v of every mode."""
    x, v = modes.static_bend(initial.tip_deflection), np.zeros_like(modes.frequencies)
    if initial.mode:
        index = initial.mode - 1
        at_tip, largest = modes.port[1, index], np.abs(modes.shapes[::2, index]).max()
        if abs(at_tip) <= 1e-6 * largest:
            raise InputError(f"initial.mode is {initial.mode}, which hardly moves the tip; give initial.deflection")
        x = np.zeros_like(x)
        x[index] = initial.tip_deflection / at_tip
    if initial.deflection:
        x = _interpolated(initial.deflection, modes)
    if initial.velocity:
        v = _interpolated(initial.velocity, modes) / modes.frequencies
    return x, v


def _interpolated(shape: Profile, modes: Modes) -> Floats:
    """A table is joined by the clamped curve of least bending, since corners would hold unbounded energy."""
    from scipy.interpolate import CubicSpline

    nodes = modes.nodes[1:]
    if shape.table:
        spline = CubicSpline(shape.table.places, shape.table.values, bc_type=("clamped", "natural"))
        return modes.from_nodes(spline(nodes), spline(nodes, 1))
    curve = np.polynomial.Polynomial(shape.polynomial or (0.0,), domain=[0, nodes[-1]], window=[0, 1])
    return modes.from_nodes(curve(nodes), curve.deriv()(nodes))
