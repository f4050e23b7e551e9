"""One layer of a laminated beam."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, model_validator

from hil.config.materials import MATERIALS, Material, material_name
from hil.config.profile import Thickness, Width
from hil.config.table import Number, Positive, Table
from hil.config.units import unit

CHANNEL_OF_ELECTRODE = {"rectangular": "angle", "triangular": "deflection"}


class Layer(Table):
    """One entry of `[[beam.layers]]`: a layer's material and size and, if it is piezoelectric, its electrode."""

    material: Annotated[str, AfterValidator(material_name)] | None = None
    thickness: Thickness
    width: Width | None = None
    modulus: Annotated[Positive, unit("Pa")] | None = None
    density: Annotated[Positive, unit("kg/m**3")] | None = None
    d31: Annotated[Number, unit("m/V")] | None = None
    relative_permittivity: Positive | None = None
    role: Literal["both", "sensor", "actuator", "none"] | None = None
    electrode: Literal["rectangular", "triangular"] | None = None
    electrode_width: Annotated[Positive, unit("m")] | None = None

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if self.material is None and (self.modulus is None or self.density is None):
            raise ValueError("needs a material, or a modulus and a density")
        properties = self.properties
        for key, least, example in (("modulus", 3e5, "105 GPa"), ("density", 25, "7.8 g/cm^3")):
            if (value := getattr(properties, key)) < least:  # softer than a gel, or lighter than a foam
                raise ValueError(
                    f"has {key} = {value:g} in SI units, which is too small for a solid layer; give its unit, as in "
                    f'"{example}"'
                )
        if not properties.d31 and (self.role not in (None, "none") or self.electrode or self.electrode_width):
            raise ValueError(
                "has a role or an electrode, but is not piezoelectric; name a piezoelectric material, or give d31"
            )
        if properties.d31 and properties.relative_permittivity is None:
            raise ValueError("has d31, so it needs a relative_permittivity too")
        if properties.d31 and properties.clamped_permittivity <= 0:
            raise ValueError(
                f"has d31 = {properties.d31:g} m/V, which is too large for its modulus and permittivity: the layer "
                "would convert more than 100% of the energy between electrical and mechanical form; check the units, "
                'as in "-190 pm/V"'
            )
        return self

    @property
    def properties(self) -> Material:
        """Return the properties of the layer's material. Values given in the layer override the material's values."""
        given = {name: value for name in Material._fields if (value := getattr(self, name)) is not None}
        return MATERIALS[self.material]._replace(**given) if self.material else Material(**given)

    @property
    def circuit(self) -> tuple[str, str] | None:
        """Return the channel and the role that the layer is wired to, or None if it is not wired."""
        if not self.properties.d31 or self.role == "none":
            return None
        return CHANNEL_OF_ELECTRODE[self.electrode or "rectangular"], self.role or "both"
