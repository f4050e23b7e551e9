"""A config, built into the arrays that the compiled tick works on."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hil.analysis.linear_loop import hardware_of
from hil.config.chain import Sensors
from hil.config.controller import CHANNELS, Controller
from hil.config.schema import Config, require_beam, require_loop
from hil.control.law import Law, PlantInterface
from hil.control.planner import plan_moves
from hil.numerics.arrays import ZERO_VOLTS, Drive, Floats, Pair
from hil.plant import step
from hil.plant.actuator import build_actuators
from hil.plant.channels import channels_of
from hil.plant.disturbances import build_disturbances
from hil.plant.faults import FAULT
from hil.plant.initial import initial_state
from hil.plant.modes import solve_modes
from hil.plant.piezo import gains
from hil.plant.plausibility import plausibility_warnings
from hil.plant.sensor import build_sensors
from hil.simulation import kernel as tick
from hil.telemetry.columns import row_layout

RowHandler = Callable[[Floats], None]
"""Takes rows of the trace. They are valid only during the call."""

_BLOCK_ROWS = 1024
_RUNAWAY_LENGTHS = 100  # the default limit, far beyond any motion that linear beam theory describes


class Rig:
    """The beam, its signal chain, its ledger and its limits, with a law that sees every tick's charges.

    Offline, that law drives the beam. In the service it only follows the controller across the wire,
    to account for the energy stored there and to be compared with it.
    """

    def __init__(
        self,
        config: Config,
        sink: RowHandler | None = None,
        state: tuple[Floats, Floats] | None = None,
        full: bool = False,
    ) -> None:
        """`state` is x and v of every mode, in place of the config's. Live changes and replay need `full` rows."""
        beam, loop = require_beam(config), require_loop(config)
        self.port = PlantInterface(loop.time_step, loop.coupling, *gains(config))
        self.modes = solve_modes(beam, config.tip)
        self.hardware = hardware_of(config)
        """The loop without its controller, with the present tip mass."""
        self.plan = plan_moves(config, self.port.actuator_gain)
        self.warnings = plausibility_warnings(config) + self.plan.warnings
        self.channels = channels_of(config)
        self.layout = row_layout(config, self.channels, full)
        self.columns = self.layout.columns
        self.charges: Pair = (0.0, 0.0)
        self.answer: Pair = (0.0, 0.0)
        """The law's, to those charges."""
        self._sink, self._last_row = sink, 0
        self.line = np.zeros((loop.delay_ticks + 1, 2))
        self.law = Law(Controller(), self.port)
        self.parts = tick.KernelState(
            np.zeros(1, tick.STATE),
            step.mode_table(self.modes, loop.time_step, loop.integrator),
            build_sensors(config.sensor, loop.time_step, loop.seed),
            build_actuators(config.actuator, loop.time_step),
            *build_disturbances(config.disturbances, loop),
            self.plan.table,
            np.zeros((_BLOCK_ROWS, len(self.columns))),
            self.law.channels,
            self.law.tables,
            np.zeros(0, FAULT),
        )
        self._state = self.parts.states[0]
        self.modal_state[:] = state or initial_state(config.initial, self.modes)
        self._fill_state(config, beam.length)

    def _fill_state(self, config: Config, length: float) -> None:
        state, table = self._state, self.parts.modes
        state["unobserved"], state["damped"] = True, self.modes.damping.any()
        for flag, group in zip(
            tick.GROUPS, ("command", "disturbance_work", "feedforward", "drive", "feedthrough"), strict=True
        ):
            state[flag] = group in self.layout.first
        state["time_step"], state["compliance"] = self.port.time_step, step.tick_compliance(table)
        state["sensor"], state["actuator"] = self.port.sensor_gain, self.port.actuator_gain
        state["conditioned"] = config.sensor != Sensors() or bool(self.plan.moves)
        state["tip"], state["coast"], state["energy"] = step.measure(table)
        state["initial_energy"] = state["energy"]
        runaway = _RUNAWAY_LENGTHS * max(length, abs(state["tip"][1]))
        runaway_energy = max(np.sum(self.modes.static_bend(runaway) ** 2) / 2, _RUNAWAY_LENGTHS**2 * state["energy"])
        state["max_deflection"] = config.limits.tip_deflection or runaway
        state["max_energy"] = config.limits.beam_energy or runaway_energy

    @property
    def tick(self) -> int:
        return int(self._state["tick"])

    @property
    def clock(self) -> int:
        """The tick, as stimuli count it."""
        return int(self._state["clock"])

    @property
    def observed(self) -> bool:
        """Whether the present tick has been sensed, and its row written."""
        return not self._state["unobserved"]

    @property
    def running(self) -> bool:
        """Whether no limit has tripped."""
        return bool(self._state["status"] == tick.RUNNING)

    @property
    def beam_energy(self) -> float:
        return float(self._state["energy"])

    @property
    def modal_state(self) -> Floats:
        """A view of x and v."""
        return self.parts.modes[step.X : step.V + 1, : len(self.modes.frequencies)]

    @property
    def trip_cause(self) -> str | None:
        state = self._state
        when = f"at t = {self.tick * self.port.time_step:g} s"
        if state["status"] == tick.DEFLECTION_LIMIT:
            value, limit = state["tip"][1], state["max_deflection"]
            return f"the tip deflection reached {value:.6g} m {when}; limits.tip_deflection is {limit:g}"
        if state["status"] == tick.ENERGY_LIMIT:
            value, limit = state["energy"], state["max_energy"]
            return f"the beam's energy reached {value:.6g} J {when}; limits.beam_energy is {limit:g}"
        return f"the beam's energy overflowed {when}" if state["status"] == tick.NOT_FINITE else None

    def warm_up(self) -> None:
        """Compile, or load from the cache, all that a tick calls. The rig is left untouched."""
        tick.run(tick.KernelState(*(part.copy() for part in self.parts)), self.line, 1, ZERO_VOLTS, False, False)
        Law(Controller(), self.port).answer(self.charges)

    def follow(self, law: Law | None) -> None:
        """Change laws: the present tick's charges are the first that the new one sees."""
        self.law = law or Law(Controller(), self.port)
        self.parts = self.parts._replace(channels=self.law.channels, tables=self.law.tables)
        self._state["certified"] = self.law.certified
        if self.observed:
            self._state["answer"] = self.answer = self.law.answer(self.charges)

    def can_apply(self, feedthrough: Pair) -> bool:
        """Whether the implicit step has a sound solution with this feedthrough."""
        state, chain = self._state, self.parts.sensors["passed"] * self.parts.actuators["gain"]
        with np.errstate(all="ignore"):
            matrix = np.eye(2) - state["compliance"][:, :2] * feedthrough * state["sensor"] * state["actuator"] * chain
            return bool(1e-9 < abs(matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]) < math.inf)

    def observe(self) -> bool:
        """Sense and record tick 0, or one that was left by `halt`. Returns False if it trips a limit."""
        return self._run(0, ZERO_VOLTS, False, False)

    def step(self, drive: Drive, missed: bool, halt: bool = False) -> bool:
        """Take one tick under `drive`, and observe the next unless `halt`. Returns False if that trips a limit."""
        self._state["missed"] = missed
        return self._run(1, drive, False, halt)

    def run_closed(self, most: int, halt: bool = False) -> bool:
        """Take at most `most` ticks under the rig's own law. Returns False once a limit has tripped."""
        return self._run(most, (0.0, 0.0, *self.law.feedthrough), True, halt)

    def _run(self, most: int, drive: Drive, own_law: bool, halt: bool) -> bool:
        room = _BLOCK_ROWS - int(self._state["unobserved"])  # a tick that is yet to be sensed takes a row too
        if self._state["row"] >= room:
            self.flush()
        count = min(most, room - int(self._state["row"]))
        status, self.charges, self.answer = tick.run(
            self.parts, self.line, count, drive, own_law, halt and count == most
        )
        return status == tick.RUNNING

    def catch_up(self) -> None:
        """After ticks that compiled code has taken by itself."""
        self.charges, self.answer = tuple(self._state["charge"].tolist()), tuple(self._state["answer"].tolist())

    def flush(self) -> None:
        """Hand the rows so far to the sink."""
        if count := int(self._state["row"]):
            if self._sink:
                self._sink(self.parts.rows[:count])
            self._state["row"], self._last_row = 0, count - 1

    def finish(self) -> dict[str, Any]:
        """Flush the trace, and return the part of the summary that every kind of run has."""
        self.flush()
        state, parts = self._state, self.parts
        last, tracking = parts.rows[self._last_row].tolist(), len(parts.moves) > 0

        def by_channel(values: Any) -> dict[str, Any]:
            return dict(zip(CHANNELS, values.tolist(), strict=True))

        return {
            "ticks": self.tick,
            "simulated_s": self.tick * self.port.time_step,
            "coupling": self.port.coupling,
            "trip_cause": self.trip_cause,
            "energy": {
                "initial": float(state["initial_energy"]),
                "beam": self.beam_energy,
                **{name: float(state[name]) for name in tick.LEDGER},
                "residual": last[self.columns.index("energy_residual")],
                "total": last[-1] if self.law.certified else None,
            },
            "saturated_ticks": by_channel(parts.actuators["saturated"]),
            "slew_limited_ticks": by_channel(parts.actuators["slewed"]),
            "clipped_samples": by_channel(parts.sensors["clipped"]),
            "tracking_error": by_channel(state["tracking_error"]) if tracking else None,
            "final_tracking_error": by_channel(state["tip"] - state["planned"]) if tracking else None,
        }
