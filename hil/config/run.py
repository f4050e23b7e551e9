"""The tables that say how a run is stepped, paced and stopped."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hil.config.table import Positive, PositiveOrInfinite, Table
from hil.config.units import unit
from hil.errors import InputError

MAX_DELAY_TICKS = 10_000
MAX_TICKS = 2**53  # the trace holds tick numbers as doubles

Timeout = Annotated[PositiveOrInfinite, unit("s")]
Coupling = Literal["sampled", "implicit"]
Integrator = Literal["crank-nicolson", "exponential"]


class Loop(Table):
    """The `[loop]` table: the time step, the coupling, the controller's delay, the integrator and the noise seed."""

    time_step: Annotated[Positive, Field(ge=1e-12, le=1e6), unit("s")]
    coupling: Coupling = "sampled"
    delay_ticks: Annotated[int, Field(strict=True, ge=0, le=MAX_DELAY_TICKS)] = 0
    integrator: Integrator = "crank-nicolson"
    seed: Annotated[int, Field(strict=True, ge=0, le=2**63)] = 0

    @model_validator(mode="after")
    def _delay_needs_sampling(self) -> Self:
        if self.delay_ticks and self.coupling == "implicit":
            raise ValueError(
                f"has delay_ticks = {self.delay_ticks} with implicit coupling, which acts within the tick; "
                'set coupling = "sampled", or leave the delay out'
            )
        return self

    def ticks_in(self, duration: float) -> int:
        """Return the number of ticks (time steps) in a run of `duration` seconds."""
        if not (math.isfinite(duration) and duration >= 0):
            raise InputError(f"the duration is {duration}; it must be a finite number of seconds, not negative")
        if duration / self.time_step > MAX_TICKS:
            raise InputError(f"the duration is {duration:g} s, which is more than {MAX_TICKS:.0e} ticks")
        return round(duration / self.time_step)


class Limits(Table):
    """The `[limits]` table: the largest tip deflection and beam energy. A run trips (stops) if it exceeds either."""

    tip_deflection: Annotated[PositiveOrInfinite, unit("m")] | None = None
    beam_energy: Annotated[PositiveOrInfinite, unit("J")] | None = None


class Service(Table):
    """The `[service]` table: how a live run is paced, and what happens when an answer or a tick is late."""

    speed: Annotated[Positive, Field(ge=1e-6, le=1e6)] = 1.0
    late_policy: Literal["hold", "zero", "wait"] = "hold"
    overrun_policy: Literal["catch-up", "slip", "trip"] = "catch-up"
    max_lag: Timeout = 1.0
    timeout: Timeout = 0.5
    lockstep_timeout: Timeout = 3.0


def timeout_ticks(timeout: float, period: float) -> float:
    """Convert `timeout` to a number of ticks that each take `period`. Both are in seconds of real time.

    The result is at least 1, so that a single late answer never causes a timeout. The quotient is multiplied by 1 +
    1e-12, so that a floating-point error cannot put it just below a whole number.
    """
    return max(timeout / period * (1 + 1e-12), 1)
