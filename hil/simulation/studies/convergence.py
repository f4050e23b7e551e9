"""Reproduce the paper's two tables: the order of convergence of its scheme in h and in Δt, in its energy norm.

Second order needs a smooth solution, so each run starts from a closed-loop eigenfunction. The exact solution is then
known at all times, which lets each table show one source of error alone.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hil.analysis.spectrum import closed_loop_spectrum, eigenfunction
from hil.config.conflicts import departures_from_the_paper
from hil.config.controller import CHANNELS
from hil.config.schema import Config, controller_of, refuse_feedback, require_beam
from hil.control.law import Law
from hil.control.verdict import Verification, verify_controller
from hil.errors import InputError
from hil.numerics.arrays import Complexes, Floats
from hil.plant import section
from hil.plant.modes import Modes, solve_modes
from hil.plant.placement import channels_of
from hil.simulation.rig import Rig

ROWS = 6
_COARSEST, _FIXED_ELEMENTS = 4, 50
_FINER = 4  # the exact shape comes from a mesh this much finer than the table's last, which moves its order by 0.003
_SAMPLES = 25
_MOST_PARTS = 8

State = tuple[Floats, dict[str, Floats]]
"""The modal x and v, and the state ζ of each law by name. The last axis runs over the sample times."""


class _Exact:
    """A closed-loop eigenfunction on a given mesh. Its phase puts the tip at its largest deflection at t = 0."""

    def __init__(self, config: Config, elements: int, near: complex) -> None:
        self.modes = solve_modes(require_beam(config).model_copy(update={"elements": elements}), config.tip)
        self.eigenvalue, self._beam, self._laws = eigenfunction(
            self.modes, channels_of(config), config.controller, near
        )
        largest = self._beam[0, np.abs(self._beam[0]).argmax()]
        self._phase = abs(largest) / largest

    def at(self, factors: Complexes) -> State:
        """Return the real state at each sample time, where `factors` are the complex growth factors since t = 0."""
        factors = factors * self._phase
        laws = {name: np.outer(state, factors).real for name, state in self._laws.items()}
        return (self._beam[..., None] * factors).real, laws


def study_convergence(config: Config, progress: Callable[[int], None] | None = None) -> dict[str, Any]:
    """Return the errors and the orders of the paper's scheme, as the mesh and then the time step are refined.

    The study uses the config's beam and controller, with no signal chain. `progress` is told how many rows are done.
    """
    require_beam(config, "the convergence study")
    refuse_feedback(config, "the convergence study")
    if extras := departures_from_the_paper(config):
        raise InputError(f"the convergence study is of the paper's equations, which do not cover {extras[0]}")
    config = config.updated({"sensor": None, "actuator": None, "disturbances": None})
    beam = require_beam(config)
    verification = verify_controller(config.controller)
    if not verification.passed:
        raise InputError(
            "the study's energy norm needs a certificate that the controller is SPR, and none was found; see hil verify"
        )
    parts = len(section.jumps(beam)) - 1
    if parts > _MOST_PARTS:
        raise InputError(
            f"sudden changes of the cross-section divide the beam into {parts} parts; "
            f"the convergence study allows at most {_MOST_PARTS}"
        )
    modes = solve_modes(beam.model_copy(update={"elements": _FIXED_ELEMENTS}), config.tip)
    values = closed_loop_spectrum(modes, channels_of(config), config.controller).eigenvalues
    near = next((value for value in values if value.imag > abs(value.real)), None)
    if near is None:
        raise InputError("the closed loop has no mode that oscillates; lower the beam's damping")
    duration = float(f"{2 * math.pi / near.imag:.0e}")  # about a period
    counts = [max(_COARSEST, parts) << row for row in range(ROWS)]
    fine = _Exact(config, _FINER * counts[-1], near)
    fixed = _Exact(config, _FIXED_ELEMENTS, near)
    samples = np.arange(_SAMPLES + 1)
    tables: dict[str, list[dict[str, Any]]] = {"space": [], "time": []}

    def add(table: str, elements: int, stride: int, exact: _Exact, factors: Complexes) -> None:
        rows = tables[table]
        time_step = duration / _SAMPLES / stride
        error = _error(config, verification, elements, time_step, stride, exact.modes, exact.at(factors))
        order = math.log2(rows[-1]["error"] / error) if rows else None
        h = beam.length / elements
        rows.append({"time_step": time_step, "h": h, "elements": elements, "error": error, "order": order})
        if progress:
            progress(sum(map(len, tables.values())))

    half = fine.eigenvalue * duration / _SAMPLES / 4 / 2
    for row, elements in enumerate(counts):
        add("space", elements, 4, fine, np.power((1 + half) / (1 - half), 4 * samples))  # only the mesh causes an error
        add("time", _FIXED_ELEMENTS, 1 << row, fixed, np.exp(fixed.eigenvalue * duration * samples / _SAMPLES))
    return {"eigenvalue": [fine.eigenvalue.real, fine.eigenvalue.imag], "duration": duration, **tables}


def _error(
    config: Config, verification: Verification, elements: int, time_step: float, stride: int, modes: Modes, exact: State
) -> float:
    """Run the scheme from the exact state, and return the RMS of ‖zⁿ − z(tₙ)‖/‖z(0)‖ over the sample times."""
    loop = {"time_step": time_step, "coupling": "implicit", "integrator": "crank-nicolson"}
    ideal = dict.fromkeys(("trajectory", "initial"))
    unlimited = {"tip_deflection": math.inf, "beam_energy": math.inf}
    config = config.updated({**ideal, "beam.elements": elements, "loop": loop, "limits": unlimited})
    own = solve_modes(require_beam(config), config.tip)
    shape, velocity = _curves(modes, exact[0][..., 0])
    x, v = (own.from_nodes(curve(own.nodes[1:]), curve(own.nodes[1:], 1)) for curve in (shape, velocity))
    rig = Rig(config, state=(x, v / own.frequencies))
    law = Law(controller_of(config), rig.interface, verification)
    for name, states in exact[1].items():
        law.state(name)[:] = states[:, 0]
    rig.follow(law)
    rig.observe()

    beam = np.zeros((2, len(x), _SAMPLES + 1))
    laws = {name: states.copy() for name, states in exact[1].items()}
    for sample in range(_SAMPLES + 1):
        while rig.tick < sample * stride and rig.run_closed(sample * stride - rig.tick):
            pass
        beam[..., sample] = rig.modal_state
        for name in laws:
            laws[name][:, sample] = law.state(name)
    nothing = 0 * beam, {name: 0 * states for name, states in laws.items()}
    errors = _energy_between(config, verification, (own, (beam, laws)), (modes, exact))
    sizes = _energy_between(config, verification, (own, nothing), (modes, exact))
    return math.sqrt(errors[1:].mean() / sizes[0])


def _curves(modes: Modes, beam: Floats) -> tuple[Any, Any]:
    """Return the deflection and the velocity along the beam, as piecewise polynomials, from the modal x and v."""
    return modes.curve(beam[0]), modes.curve((beam[1].T * modes.frequencies).T)


def _energy_between(config: Config, verification: Verification, *runs: tuple[Modes, State]) -> Floats:
    """Return the paper's squared energy norm ‖z₁ − z₂‖² at each sample time, for two runs on different meshes."""
    beam, tip = require_beam(config), config.tip
    (first, (beam1, laws1)), (second, (beam2, laws2)) = runs
    (u1, v1), (u2, v2) = _curves(first, beam1), _curves(second, beam2)
    edges = section.distinct(beam.length, first.nodes, second.nodes, section.knots(beam))
    x, weights = (part.ravel() for part in section.gauss_points(edges, section.degree(beam) // 2 + 4))
    squares = (weights * section.flexural_rigidity(beam, x)) @ (u1(x, 2) - u2(x, 2)) ** 2
    squares += (weights * section.mass_per_length(beam, x)) @ (v1(x) - v2(x)) ** 2
    for name, inertia, derivative in zip(CHANNELS, (tip.inertia, tip.mass), (1, 0), strict=True):
        squares += inertia * (v1(beam.length, derivative) - v2(beam.length, derivative)) ** 2
        if (report := verification.channels.get(name)) and report.certificate:
            state = report.certificate.transform @ (laws1[name] - laws2[name])
            squares += report.k * (u1(beam.length, derivative) - u2(beam.length, derivative)) ** 2
            squares += np.sum(state * (report.certificate.P @ state), axis=0)
    return np.asarray(squares / 2)
