"""One layer of a laminated beam."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from hil.config.profile import Thickness, Width
from hil.config.substance import Substance
from hil.config.table import Positive, Table
from hil.config.units import unit

CHANNEL_OF_ELECTRODE = {"rectangular": "angle", "triangular": "deflection"}


class _Extent(Table):
    """The first keys of a layer. Sweep journals hold a hash of a layer's dump, so the order of its keys is fixed."""

    material: str | None = None
    thickness: Thickness
    width: Width | None = None


class Layer(Substance, _Extent):
    """One entry of `[[beam.layers]]`: a layer's material and size and, if it is piezoelectric, its electrode."""

    role: Literal["both", "sensor", "actuator", "none"] | None = None
    electrode: Literal["rectangular", "triangular"] | None = None
    electrode_width: Annotated[Positive, unit("m")] | None = None

    @model_validator(mode="after")
    def _wired_only_if_piezoelectric(self) -> Self:
        if not self.properties.d31 and (self.role not in (None, "none") or self.electrode or self.electrode_width):
            raise ValueError(
                "has a role or an electrode, but is not piezoelectric; name a piezoelectric material, or give d31"
            )
        return self

    @property
    def circuit(self) -> tuple[str, str] | None:
        """Return the channel and the role that the layer is wired to, or None if it is not wired."""
        if not self.properties.d31 or self.role == "none":
            return None
        return CHANNEL_OF_ELECTRODE[self.electrode or "rectangular"], self.role or "both"
