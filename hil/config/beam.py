"""The tables that describe the beam and its starting state."""

from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hil.config.chain import Frequency
from hil.config.layer import Layer
from hil.config.patch import Patches, Place
from hil.config.profile import SAME_PLACE, Deflection, MassProfile, Profile, RigidityProfile, Velocity, Width
from hil.config.table import NonNegative, Number, Positive, Table, added
from hil.config.units import unit

MAX_ELEMENTS = 2000
MAX_LAYERS = 64
MAX_MASSES = 256

DampingRatio = Annotated[NonNegative, Field(le=1000), unit("dimensionless")]
Mass = Annotated[NonNegative, unit("kg")]
Inertia = Annotated[NonNegative, unit("kg*m**2")]


class Rayleigh(Table):
    """The coefficients of Rayleigh damping. The damping matrix is mass·M + stiffness·K."""

    mass: Annotated[NonNegative, unit("1/s")] = 0.0
    stiffness: Annotated[NonNegative, Field(le=1000), unit("s")] = 0.0


class SpanMass(Table):
    """One entry of `beam.masses`: a small rigid body that is fixed to the beam, such as an accelerometer."""

    at: Place
    mass: Mass = 0.0
    inertia: Inertia = 0.0


class Beam(Table):
    """The `[beam]` table: the cantilever's length, mesh and damping, and its layers or its mass and rigidity."""

    length: Annotated[Positive, unit("m")]
    elements: Annotated[int, Field(strict=True, ge=1, le=MAX_ELEMENTS)] = 100
    mass_per_length: MassProfile | None = None
    flexural_rigidity: RigidityProfile | None = None
    width: Width | None = None
    layers: Annotated[tuple[Layer, ...], Field(max_length=MAX_LAYERS)] = ()
    damping_ratio: DampingRatio = 0.0
    modal_damping: tuple[DampingRatio, ...] = ()
    rayleigh: Rayleigh = Rayleigh()
    clamp_stiffness: Annotated[Positive, unit("N*m/rad")] | None = added(None)
    masses: Annotated[tuple[SpanMass, ...], Field(max_length=MAX_MASSES)] = added(())
    modal_frequencies_hz: tuple[Frequency, ...] = added(())

    @model_validator(mode="after")
    def _described(self) -> Self:
        missing = [key for key in ("mass_per_length", "flexural_rigidity") if getattr(self, key) is None]
        if missing and not self.layers:
            raise ValueError(f"lacks {' and '.join(missing)}; give both, or [[beam.layers]] to derive them from")
        if self.width and not self.layers:
            raise ValueError("has a width but no [[beam.layers]], so the width would have no effect")
        if not self.width and not all(layer.width for layer in self.layers):
            raise ValueError("has layers, so it needs a width; give beam.width, or give every layer a width")
        for key, profile in self.profiles.items():
            if misfit := profile.misfit(self.length):
                raise ValueError(f".{key} {misfit}")
        for index, body in enumerate(self.masses):
            if body.at > self.length * (1 + SAME_PLACE):
                raise ValueError(
                    f".masses[{index}].at is {body.at:g} m, which is off the beam; the beam is {self.length:g} m long"
                )
        if any(lower >= higher for lower, higher in pairwise(self.modal_frequencies_hz)):
            raise ValueError(".modal_frequencies_hz must rise, from the first mode on")
        if (count := len(self.modal_frequencies_hz)) > self.mode_count:
            raise ValueError(f".modal_frequencies_hz has {count} values, but the beam has {self.mode_count} modes")
        return self

    @property
    def mode_count(self) -> int:
        """The number of modes: two for each element, and one more if the clamp is soft."""
        return 2 * self.elements + (self.clamp_stiffness is not None)

    @property
    def patches(self) -> Patches:
        """The patches that are bonded to the beam. Only a FittedBeam has any."""
        return Patches()

    @property
    def force_places(self) -> tuple[float, ...]:
        """The places, in m from the clamp, where point forces act. Only a FittedBeam has any."""
        return ()

    @property
    def profiles(self) -> dict[str, Profile]:
        """Return every profile that the config gives for the beam and its layers, by its key."""
        found = {key: getattr(self, key) for key in ("mass_per_length", "flexural_rigidity", "width")}
        for index, layer in enumerate(self.layers):
            found |= {f"layers[{index}].thickness": layer.thickness, f"layers[{index}].width": layer.width}
        return {key: profile for key, profile in found.items() if profile}


class FittedBeam(Beam):
    """A beam together with the parts of other tables that change its section or its mesh."""

    bonded: Patches
    forces: tuple[float, ...]

    @property
    def patches(self) -> Patches:
        return self.bonded

    @property
    def force_places(self) -> tuple[float, ...]:
        return self.forces


class Tip(Table):
    """The `[tip]` table: the mass and the rotary inertia of the rigid body at the beam's free end."""

    mass: Mass = 0.0
    inertia: Inertia = 0.0


class SensorGains(Table):
    """The charge that each sensor gives for a unit of the tip's angle or deflection."""

    angle: Annotated[Number, unit("C/rad")] | None = None
    deflection: Annotated[Number, unit("C/m")] | None = None


class ActuatorGains(Table):
    """The tip moment or tip force that each actuator gives for one volt."""

    angle: Annotated[Number, unit("N*m/V")] | None = None
    deflection: Annotated[Number, unit("N/V")] | None = None


class Piezo(Table):
    """The `[piezo]` table. A gain that is not given is derived from the layers, or is 1 if there are no layers."""

    sensor_gain: SensorGains = SensorGains()
    actuator_gain: ActuatorGains = ActuatorGains()
    wiring: Literal["series", "parallel"] | None = None


class Initial(Table):
    """The `[initial]` table: the beam's shape and velocity at the start of a run."""

    tip_deflection: Annotated[Number, unit("m")] = 0.0
    mode: Annotated[int, Field(strict=True, ge=1)] | None = None
    deflection: Deflection | None = None
    velocity: Velocity | None = None

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if self.deflection and (self.tip_deflection or self.mode):
            raise ValueError("has a deflection along the beam, so it cannot have a tip_deflection or a mode too")
        if self.mode and "tip_deflection" not in self.model_fields_set:
            raise ValueError("has a mode, so it needs a tip_deflection to give that mode its size")
        for key, shape in self.shapes.items():
            if shape.table:
                values = np.abs(shape.table.values)
                clamped = values[0] <= 1e-6 * values.max() and (np.diff(shape.table.places) > 0).all()
            else:
                clamped = shape.polynomial is not None and not any(shape.polynomial[:2])
            if not clamped:
                raise ValueError(
                    f".{key} must leave the clamp (x = 0) with a value of 0 and a slope of 0, and must have no jump; "
                    "give a table that starts at [0, 0] and repeats no position, or a polynomial that starts with [0, "
                    "0]"
                )
        return self

    @property
    def shapes(self) -> dict[str, Profile]:
        """Return the initial deflection and velocity profiles that were given, by key."""
        return {key: shape for key in ("deflection", "velocity") if (shape := getattr(self, key))}
