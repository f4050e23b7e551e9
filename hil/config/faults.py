"""A fault of the link, a sensor or an actuator. docs/faults.md is the reference."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hil.config.chain import Duration, Share
from hil.config.run import MAX_DELAY_TICKS, MAX_TICKS
from hil.config.stimuli import Moment
from hil.config.table import Number, Table
from hil.config.units import to_si

# For each part and kind, the required keys and then the optional keys.
KINDS: dict[str, dict[str, tuple[tuple[str, ...], tuple[str, ...]]]] = {
    "link": {
        "delay": (("ticks",), ()),
        "jitter": (("ticks",), ()),
        "loss": (("probability",), ("direction",)),
        "burst": (("probability", "ticks"), ("direction",)),
        "duplicate": (("probability",), ()),
        "reorder": (("probability",), ()),
        "blackout": ((), ()),
    },
    "sensor": {
        "stuck": ((), ("channel", "value")),
        "offset": (("value",), ("channel",)),
        "drift": (("value",), ("channel",)),
        "noise": (("value",), ("channel",)),
        "flip": ((), ("channel",)),
        "swap": ((), ()),
    },
    "actuator": {
        "dead": ((), ("channel",)),
        "weak": (("value",), ("channel",)),
        "saturated": (("value",), ("channel",)),
    },
}
_UNITS = {"drift": "C/s", "weak": "dimensionless", "saturated": "V"}
_LARGEST = 1e30  # so that a reading still fits the link's float32


class Fault(Table):
    """One injected fault: the part that fails, the kind of failure, and when it starts and ends."""

    part: Literal["link", "sensor", "actuator"]
    kind: str
    start: Moment = 0.0
    duration: Duration | None = None
    channel: Annotated[str, Field(min_length=1, max_length=80)] | None = None
    value: Annotated[Number, Field(ge=-_LARGEST, le=_LARGEST)] | None = None
    probability: Share | None = None
    ticks: Annotated[int, Field(strict=True, ge=1, le=MAX_DELAY_TICKS)] | None = None
    direction: Literal["sense", "drive"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _in_its_kinds_unit(cls, data: Any) -> Any:
        if not (isinstance(data, dict) and "value" in data):
            return data
        try:
            return {**data, "value": to_si(data["value"], _UNITS.get(str(data.get("kind")), "C"))}
        except ValueError as error:
            raise ValueError(f"value {error}") from None

    @model_validator(mode="after")
    def _keys_of_its_kind(self) -> Self:
        kinds = KINDS[self.part]
        if self.kind not in kinds:
            raise ValueError(f"kind is {self.kind!r:.40}; the {self.part}'s faults are {', '.join(kinds)}")
        needed, optional = kinds[self.kind]
        given = {key for key, value in self if value is not None} - {"part", "kind", "start", "duration"}
        if missing := [key for key in needed if key not in given]:
            raise ValueError(f"{self.kind} needs {' and '.join(missing)}")
        if extra := sorted(given - {*needed, *optional}):
            raise ValueError(f"{self.kind} takes no {' or '.join(extra)}")
        if self.kind in ("noise", "weak", "saturated") and (self.value or 0) < 0:
            raise ValueError(f"value is {self.value:g}; for {self.kind} it must be at least 0")
        if self.kind == "weak" and (self.value or 0) > 1:
            raise ValueError(
                f"value is {self.value:g}; for a weak fault it is the fraction of the actuator's output that remains, "
                'from 0 to 1, as in "50 %"'
            )
        return self

    @property
    def name(self) -> str:
        """Return a name such as "sensor stuck angle". A new fault replaces an active fault of the same name."""
        unusual = None if self.direction == "drive" else self.direction
        return " ".join(filter(None, (self.part, self.kind, self.channel, unusual)))

    def span(self, time_step: float) -> tuple[int, int]:
        """Return the fault's first tick, and the tick after its last."""
        start = round(min(self.start / time_step, MAX_TICKS))
        return start, start + (round(min(self.duration / time_step, MAX_TICKS)) if self.duration else MAX_TICKS)
