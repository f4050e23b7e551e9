"""The signal chain between the beam and the link. Every part is optional."""

from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from hil.config.table import NonNegative, Number, Positive, Table
from hil.config.units import unit

MAX_CREEP_DECADES = 8

Bits = Annotated[int, Field(strict=True, ge=2, le=32)]
Frequency = Annotated[Positive, Field(ge=1e-12), unit("Hz")]
Duration = Annotated[Positive, Field(ge=1e-12, le=1e12), unit("s")]
Share = Annotated[NonNegative, Field(le=1), unit("dimensionless")]


class Dac(Table):
    """A digital-to-analogue converter that spans ±`range` volts. Without `bits`, it clips but does not quantise."""

    range: Annotated[Positive, Field(ge=1e-30), unit("V")]
    bits: Bits | None = None


class Adc(Table):
    """An analogue-to-digital converter that spans ±`range` coulombs. Without `bits`, it clips but does not quantise."""

    range: Annotated[Positive, Field(ge=1e-30), unit("C")]
    bits: Bits | None = None


class Hysteresis(Table):
    """An actuator's hysteresis, by the Bouc-Wen model: dh = α·dV − β·|dV|·h − γ·dV·|h|, for the voltage V."""

    alpha: Share
    beta: Annotated[Positive, unit("1/V")]
    gamma: Annotated[Number, unit("1/V")] = 0.0

    @model_validator(mode="after")
    def _dissipates(self) -> Self:
        if not -self.beta < self.gamma <= self.beta:
            raise ValueError(
                f"has gamma = {self.gamma:g}; it must be above −beta and at most beta. Otherwise the hysteresis grows "
                "without limit or creates energy"
            )
        return self


class Creep(Table):
    """An actuator's creep: the slow drift that follows a step change in voltage.

    At a time t after the change, the response has grown by the fraction `per_decade`·log₁₀(t/`onset`). The growth
    continues for `decades` decades of time.
    """

    per_decade: Share
    onset: Duration = 0.1
    decades: Annotated[int, Field(strict=True, ge=1, le=MAX_CREEP_DECADES)] = 4


class ChainParts(Table):
    """The base class of the sensor and actuator tables. `nonlinear` lists the keys that describe nonlinear parts."""

    nonlinear: ClassVar[tuple[str, ...]]

    @property
    def nonlinear_parts(self) -> list[str]:
        """Return the keys of the nonlinear parts that this table sets."""
        return [name for name in self.nonlinear if getattr(self, name) is not None]


class Actuator(ChainParts):
    """The parts between one actuator's commanded voltage and the beam. An empty table is an ideal actuator."""

    nonlinear = ("dac", "limit", "slew_rate", "hysteresis")

    dac: Dac | None = None
    limit: Annotated[Positive, unit("V")] | None = None
    slew_rate: Annotated[Positive, unit("V/s")] | None = None
    bandwidth_hz: Frequency | None = None
    hysteresis: Hysteresis | None = None
    creep: Creep | None = None


class Sensor(ChainParts):
    """The parts between the beam and one sensor's reading. An empty table is an ideal sensor."""

    nonlinear = ("adc",)

    leakage_time: Duration | None = None
    offset: Annotated[Number, Field(ge=-1e30, le=1e30), unit("C")] = 0.0
    noise: Annotated[NonNegative, Field(le=1e30), unit("C")] = 0.0
    adc: Adc | None = None


class Actuators(Table):
    """The `[actuator]` table: the signal chain of each channel's actuator."""

    angle: Actuator = Actuator()
    deflection: Actuator = Actuator()


class Sensors(Table):
    """The `[sensor]` table: the signal chain of each channel's sensor."""

    angle: Sensor = Sensor()
    deflection: Sensor = Sensor()
