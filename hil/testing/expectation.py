"""An expectation says what a run must do. docs/scenarios.md is the reference."""

import difflib
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from hil.config.controller import CHANNELS
from hil.config.stimuli import Moment
from hil.config.table import Number, Positive, Table
from hil.config.units import to_si
from hil.telemetry.columns import SIGNALS, channel_columns, unit_of

_TIP = ("tip_deflection", "tip_angle")
SIGNAL = "the signal's"


class Kind(NamedTuple):
    """The description of one kind of expectation, such as "peak".

    It gives the unit of the measured value, the signals that can be measured, the extra keys that the `[[expect]]`
    table may have, and the default `max`, if there is one.
    """

    unit: str
    """This is the unit of the measured value. SIGNAL stands for the unit of the expectation's signal."""
    signals: tuple[str, ...]
    """These are the signals that the kind can measure. The first is the default."""
    keys: tuple[str, ...] = ()
    default_max: float | None = None


COLUMNS = [
    f"{name.replace('reading', 'charge')}{suffix}"
    for name, signal in SIGNALS.items()
    for suffix in ([f"_{channel}" for channel in CHANNELS] if signal.per else [""])
]
_ANY = (_TIP[0], *COLUMNS)
_VOLTAGES = [column for signal in ("voltage", "command") for column in channel_columns(signal, COLUMNS).values()]
KINDS = {
    "settling-time": Kind("s", _ANY, ("band", "target")),
    "overshoot": Kind("%", _ANY, ("target",)),
    "peak": Kind(SIGNAL, _ANY, ("target",)),
    "rms": Kind(SIGNAL, _ANY, ("target",)),
    "tracking-error": Kind(SIGNAL, _TIP),
    "energy-never-rises": Kind("%", ("total_energy", "beam_energy"), default_max=1e-10),
    "growth-rate": Kind("1/s", ()),
    "voltage": Kind("V", ("voltage", *_VOLTAGES)),
    "missed-answers": Kind("", (), default_max=0),
    "trip": Kind("s", (), ("cause",)),
}


class Expectation(Table):
    """An expectation is one `[[expect]]` table: a measure, a window of time, and limits in SI units."""

    kind: str
    name: Annotated[str, Field(strict=True, min_length=1, max_length=200)] | None = None
    signal: str | None = None
    after: Moment = 0.0
    until: Moment | None = None
    max: Number | None = None
    min: Number | None = None
    band: Positive | None = None
    target: Number | None = None
    cause: Literal["tip_deflection", "beam_energy"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _in_the_signals_unit(cls, data: Any) -> Any:
        if not (isinstance(data, dict) and "kind" in data):
            return data
        kind = KINDS[_known(data["kind"], "kind", tuple(KINDS))]
        if "signal" in data and not kind.signals:
            raise ValueError(f"is of kind {data['kind']!r}, which takes no signal")
        data = dict(data)
        if kind.signals:
            data["signal"] = _known(data.get("signal", kind.signals[0]), "signal", kind.signals)
        own = unit_of(str(data.get("signal", "")))
        measured = own if kind.unit == SIGNAL else "" if kind.unit == "%" else kind.unit
        for key, si in (("max", measured), ("min", measured), ("band", own), ("target", own)):
            if kind.unit == "%" and key in ("max", "min") and isinstance(data.get(key), int | float) and data[key] >= 1:
                raise ValueError(
                    f'.{key} is {data[key]}, with no unit; if you mean a percentage, write "{data[key]} %"'
                )
            try:
                data[key] = to_si(data.get(key), si or "dimensionless")
            except ValueError as error:
                raise ValueError(f".{key} {error}") from None
        return {**data, "max": kind.default_max} if data["max"] is None and data["min"] is None else data

    @model_validator(mode="after")
    def _can_fail(self) -> Self:
        kind = KINDS[self.kind]
        limits = () if self.kind == "trip" else ("max", "min")
        given = [key for key in ("max", "min", "band", "target", "cause") if getattr(self, key) is not None]
        if extra := [key for key in given if key not in (*limits, *kind.keys)]:
            raise ValueError(f"is of kind {self.kind!r}, which takes no {' or '.join(extra)}")
        if limits and self.max is None and self.min is None:
            raise ValueError("has no limit; give it a max, a min or both")
        if self.kind == "settling-time" and self.band is None:
            raise ValueError('needs a band, the distance from the target that counts as settled, as in band = "5 µm"')
        if self.kind == "overshoot" and self.target is None and self.signal not in _TIP:
            raise ValueError(f"needs a target, since {self.signal} has no planned trajectory to take a target from")
        if self.max is not None and self.min is not None and self.min > self.max:
            raise ValueError(f"has a min of {self.min:g}, above its max of {self.max:g}")
        if self.until is not None and self.until < self.after:
            raise ValueError(
                f"ends before it starts: until = {self.until:g} s is earlier than after = {self.after:g} s"
            )
        return self

    @property
    def unit(self) -> str:
        """Return the unit of the measured value."""
        unit = KINDS[self.kind].unit
        return unit_of(self.signal or "") if unit == SIGNAL else unit

    @property
    def title(self) -> str:
        """Return the expectation's `name`. If it has no name, return a title such as "peak of tip_angle"."""
        return self.name or " of ".join(dict.fromkeys(filter(None, (self.kind, self.signal))))


def _known(value: Any, key: str, choices: tuple[str, ...]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    close = difflib.get_close_matches(str(value)[:40].lower(), choices, n=1)
    hint = f"did you mean {close[0]}?" if close else f"it must be one of {', '.join(dict.fromkeys(choices))}"
    raise ValueError(f".{key} is {value!r:.40}; {hint}")
