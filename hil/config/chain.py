"""The sensors and the actuators: where each one is, and its signal chain. Every part of a chain is optional."""

from typing import Annotated, Any, ClassVar, Generic, Literal, Self, TypeVar

from pydantic import Field, model_validator

from hil.config.controller import CHANNELS
from hil.config.names import Named, Names
from hil.config.patch import Place
from hil.config.readings import with_plain_numbers
from hil.config.table import NonNegative, Number, Positive, Table, added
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
    """An analogue-to-digital converter that spans ±`range`. Without `bits`, it clips but does not quantise."""

    range: Annotated[Positive, Field(ge=1e-30)]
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

    linear: ClassVar[tuple[str, ...]]
    nonlinear: ClassVar[tuple[str, ...]]

    @property
    def is_ideal(self) -> bool:
        """Whether the table sets no part of a signal chain."""
        return not any(getattr(self, name) for name in self.linear + self.nonlinear)

    @property
    def nonlinear_parts(self) -> list[str]:
        """Return the keys of the nonlinear parts that this table sets."""
        return [name for name in self.nonlinear if getattr(self, name) is not None]


class Actuator(ChainParts):
    """One `[actuator.NAME]` table: what the actuator drives, and the parts between its command and the beam."""

    linear = ("bandwidth_hz", "creep")
    nonlinear = ("dac", "limit", "slew_rate", "hysteresis")

    dac: Dac | None = None
    limit: Annotated[Positive, unit("V")] | None = None
    slew_rate: Annotated[Positive, unit("V/s")] | None = None
    bandwidth_hz: Frequency | None = None
    hysteresis: Hysteresis | None = None
    creep: Creep | None = None
    kind: Literal["patch", "force"] | None = added(None)
    patch: Names | None = added(None)
    at: Place | None = added(None)
    gain: Annotated[Number, unit("N/V")] | None = added(None)


class Sensor(ChainParts):
    """One `[sensor.NAME]` table: what the sensor measures, and the parts between the beam and its reading."""

    linear = ("leakage_time", "offset", "noise")
    nonlinear = ("adc",)

    leakage_time: Duration | None = None
    offset: Annotated[Number, Field(ge=-1e30, le=1e30)] = 0.0
    noise: Annotated[NonNegative, Field(le=1e30)] = 0.0
    adc: Adc | None = None
    kind: Literal["charge", "voltage", "displacement", "velocity", "acceleration", "strain"] | None = added(None)
    patch: Names | None = added(None)
    at: Place | None = added(None)
    side: Literal["top", "bottom"] | None = added(None)
    gain: Annotated[Number, Field(ge=-1e30, le=1e30)] | None = added(None)
    unit: str | None = added(None)

    @model_validator(mode="before")
    @classmethod
    def _in_the_readings_unit(cls, data: Any) -> Any:
        return with_plain_numbers(data, "charge") if isinstance(data, dict) else data


Part = TypeVar("Part", Sensor, Actuator)


def _as_displacement(table: dict[str, Any]) -> dict[str, Any]:
    """Convert a sensor's values as those of a displacement sensor. If that fails, `Sensor` reports the mistake."""
    try:
        converted = with_plain_numbers(table, "displacement")
    except ValueError:
        return table
    return converted | ({"kind": "displacement"} if "unit" in converted else {})


class _ChannelTable(Named[Part], Generic[Part]):
    """The sensors or the actuators by name. A channel that the table does not list has an ideal signal chain."""

    ideal: ClassVar[Any]

    def entry(self, name: str) -> Part:
        """Return the table of the channel `name`, or an empty table if that channel is not listed."""
        found: Part = self.root.get(name, self.ideal)
        return found

    @property
    def angle(self) -> Part:
        return self.entry("angle")

    @property
    def deflection(self) -> Part:
        return self.entry("deflection")


class Actuators(_ChannelTable[Actuator]):
    """The `[actuator]` table."""

    ideal: ClassVar[Actuator] = Actuator()


class Sensors(_ChannelTable[Sensor]):
    """The `[sensor]` table."""

    ideal: ClassVar[Sensor] = Sensor()

    def noise_removed(self) -> dict[str, float]:
        """Return the overrides that set the noise and the offset of every sensor to 0."""
        return {f"sensor.{name}.{key}": 0.0 for name in self.names for key in ("noise", "offset")}

    @model_validator(mode="before")
    @classmethod
    def _displacement_by_default(cls, data: Any) -> Any:
        """Read the values of a sensor that has no kind as lengths. Only a table of modes allows such a sensor."""
        if not isinstance(data, dict):
            return data
        own = {name: table for name, table in data.items() if name not in CHANNELS and isinstance(table, dict)}
        return data | {name: _as_displacement(table) for name, table in own.items() if table.get("kind") is None}
