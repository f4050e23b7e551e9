"""The sensors and the actuators: where each one is, and its signal chain. Every part of a chain is optional."""

import re
from contextlib import suppress
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from hil.config.names import Named, Names
from hil.config.patch import Place
from hil.config.table import NonNegative, Number, Positive, Table, added
from hil.config.units import to_si, unit

MAX_CREEP_DECADES = 8
SENSOR_UNITS = {
    "charge": "C",
    "voltage": "V",
    "displacement": "m",
    "velocity": "m/s",
    "acceleration": "m/s^2",
    "strain": "m/m",
}
"""The unit of the quantity that each kind of sensor measures."""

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


def _unit_label(text: str) -> str:
    if not re.fullmatch(r"[A-Za-zµμε][A-Za-z0-9µμε²^/ ]{0,15}", text):
        raise ValueError(f'is {text!r:.40}; it must be the short name of a unit, as in "mm", "V" or "counts"')
    return text


def reading_unit(kind: Any, gain: Any, label: Any) -> str:
    """Return the unit of a sensor's reading, or "" if it has a gain and its table does not say which unit results."""
    if isinstance(label, str):
        return label
    return SENSOR_UNITS.get(str(kind), "C") if gain in (None, 1, -1) else ""


def in_reading_unit(value: Any, label: str) -> Any:
    """Convert text such as "2 um" to a number in the unit `label` of a sensor's reading."""
    if not isinstance(value, str):
        return value
    if label in ("g", "mg"):  # an accelerometer's, and not grams
        return to_si(value, "m/s^2") / to_si(f"1 {label}", "m/s^2")
    try:
        to_si(f"1 {label}", label)
    except ValueError:
        raise ValueError(
            f"is {value!r:.60}, but the reading has no unit to convert that to; give a plain number on the scale of "
            'the reading, or give the sensor a unit, as in unit = "mm"'
        ) from None
    return to_si(value, label)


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
    unit: Annotated[str, AfterValidator(_unit_label)] | None = added(None)

    @model_validator(mode="before")
    @classmethod
    def _in_the_readings_unit(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        data = dict(data)
        if isinstance(data.get("gain"), str):  # a data sheet's sensitivity, as in "100 mV/g"
            measured = SENSOR_UNITS.get(str(data.get("kind")), "m")
            data.setdefault("unit", "V")
            per_unit = re.sub(r"/ ?g$", "/gravity", data["gain"].strip())
            with suppress(ValueError):
                data["gain"] = to_si(per_unit, f"{data['unit']}/({measured})")
            if isinstance(data["gain"], str):
                raise ValueError(
                    f".gain is {data['gain']!r:.60}; it must be a plain number, or the reading's unit divided by the "
                    f'measured one, as in "2.5 V/({measured})"'
                )
        label = reading_unit(data.get("kind"), data.get("gain"), data.get("unit"))
        if isinstance(data.get("adc"), dict):
            data["adc"] = dict(data["adc"])
        for table, prefix, key in ((data, "", "offset"), (data, "", "noise"), (data.get("adc"), "adc.", "range")):
            if isinstance(table, dict) and key in table:
                try:
                    table[key] = in_reading_unit(table[key], label)
                except ValueError as error:
                    raise ValueError(f".{prefix}{key} {error}") from None
        return data


class Actuators(Named[Actuator]):
    """The `[actuator]` table. The actuators of the paper's two channels are ideal unless the table lists them."""

    @property
    def angle(self) -> Actuator:
        return self.root.get("angle", Actuator())

    @property
    def deflection(self) -> Actuator:
        return self.root.get("deflection", Actuator())


class Sensors(Named[Sensor]):
    """The `[sensor]` table. The sensors of the paper's two channels are ideal unless the table lists them."""

    @property
    def angle(self) -> Sensor:
        return self.root.get("angle", Sensor())

    @property
    def deflection(self) -> Sensor:
        return self.root.get("deflection", Sensor())
