"""The piezoelectric patches that are bonded to the beam, and the shunts across them."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from hil.config.names import Named, Names
from hil.config.substance import Substance
from hil.config.table import NonNegative, Number, Positive, Table
from hil.config.units import unit

MAX_PATCHES = 256

Place = Annotated[NonNegative, unit("m")]
"""A distance from the clamp."""
Size = Annotated[Positive, Field(ge=1e-12, le=1e6), unit("m")]


class Patch(Substance):
    """One `[patch.NAME]` table: a piezoelectric sheet on one face of the beam, or an equal sheet on each face."""

    side: Literal["top", "bottom", "both"]
    wiring: Literal["parallel", "series"] | None = None
    start: Place
    length: Size
    width: Size | None = None
    thickness: Size
    gain_factor: Annotated[Number, Field(ge=-1000, le=1000), unit("dimensionless")] = 1.0
    capacitance: Annotated[Positive, unit("F")] | None = None

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if self.wiring and self.side != "both":
            raise ValueError(f'has a wiring, but only one sheet, as its side is "{self.side}"; leave the wiring out')
        return self

    @property
    def end(self) -> float:
        return self.start + self.length

    @property
    def faces(self) -> tuple[str, ...]:
        return ("bottom", "top") if self.side == "both" else (self.side,)


class Patches(Named[Patch]):
    """The `[patch]` table."""

    most: ClassVar[int] = MAX_PATCHES


class Shunt(Table):
    """One `[shunt.NAME]` table: a resistor and an inductor in series, across patches or across a channel's layers."""

    patch: Names | None = None
    channel: Literal["angle", "deflection"] | None = None
    resistance: Annotated[NonNegative, Field(le=1e18), unit("ohm")] = 0.0
    inductance: Annotated[NonNegative, Field(le=1e18), unit("H")] = 0.0

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if (self.patch is None) == (self.channel is None):
            raise ValueError('needs just one of patch and channel, as in patch = "root" or channel = "angle"')
        if self.resistance < 1e-9 and self.inductance < 1e-12:
            raise ValueError(
                "needs a resistance or an inductance; for a short circuit, leave the shunt out, because a patch that "
                "is wired to nothing is shorted"
            )
        return self


class Shunts(Named[Shunt]):
    """The `[shunt]` table."""
