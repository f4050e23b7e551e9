"""The `[controller]` table, which is the paper's control law."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from hil.config.table import Number, Table
from hil.config.units import to_si

CHANNELS = ("angle", "deflection")
MAX_ORDER = 64

# Any finite number is allowed, because the polynomial of thirty resonances has coefficients of 1e200.
Coefficient = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Vector = Annotated[tuple[Coefficient, ...], Field(max_length=MAX_ORDER)]
Coefficients = Annotated[tuple[Coefficient, ...], Field(min_length=1, max_length=MAX_ORDER + 1)]


class Channel(Table):
    """One channel's control law: the load is Θ = k·y + G(s)·ẏ, where y is the tip's angle or deflection.

    G(s) is either cᵀ(sI − A)⁻¹b + d or numerator/denominator.
    """

    k: Number = 0.0
    d: Number | None = None
    A: Annotated[tuple[Vector, ...], Field(max_length=MAX_ORDER)] | None = None
    b: Vector | None = None
    c: Vector | None = None
    numerator: Coefficients | None = None
    denominator: Coefficients | None = None

    @model_validator(mode="after")
    def _one_whole_form(self) -> Self:
        if self.numerator is None and self.denominator is None:
            self._check_matrices()
        else:
            self._check_fraction()
        return self

    def fraction(self) -> tuple[list[float], list[float]]:
        """Return the coefficients of the numerator and the denominator of G(s), as two lists of equal length.

        The numerator is padded with leading zeros. Any power of s that divides both polynomials is cancelled.
        """
        denominator = list(np.trim_zeros(self.denominator or (), "f"))
        numerator = [*[0.0] * len(denominator), *(self.numerator or ())][-len(denominator) :]
        while numerator[-1] == denominator[-1] == 0:
            numerator.pop()
            denominator.pop()
        return numerator, denominator

    def _check_matrices(self) -> None:
        missing = [name for name in "Abc" if getattr(self, name) is None]
        if 0 < len(missing) < 3:
            raise ValueError(f"lacks {' and '.join(missing)}; give all of A, b and c, or none of them")
        order = len(self.A or ())
        for index, row in enumerate(self.A or ()):
            if len(row) != order:
                raise ValueError(f"has {order} rows in A, but A[{index}] has length {len(row)}; A must be square")
        for name, vector in (("b", self.b), ("c", self.c)):
            if len(vector or ()) != order:
                raise ValueError(f"has {name} of length {len(vector or ())}; it must match A, which is {order}×{order}")

    def _check_fraction(self) -> None:
        extra = [name for name in "Abcd" if getattr(self, name) is not None]
        if extra:
            raise ValueError(
                f"has both a transfer function and {', '.join(extra)}; give numerator and denominator "
                "(which include d), or A, b, c and d"
            )
        if self.numerator is None or self.denominator is None:
            raise ValueError("needs both numerator and denominator")
        zeros, poles = (len(np.trim_zeros(part, "f")) - 1 for part in (self.numerator, self.denominator))
        if poles < 0:
            raise ValueError("has a denominator of zero")
        if zeros > poles:
            raise ValueError(
                f"has a numerator of degree {zeros} over a denominator of degree {poles}; G(s) must be proper (no more "
                "zeros than poles), so add a pole at a high frequency"
            )


class Controller(Table):
    """The `[controller]` table: a control law for each channel. A channel with no law is not driven."""

    angle: Channel | None = None
    deflection: Channel | None = None

    @field_validator(*CHANNELS, mode="before")
    @classmethod
    def _in_the_channels_units(cls, data: Any, field: ValidationInfo) -> Any:
        stiffness = "N*m/rad" if field.field_name == "angle" else "N/m"
        for key, si in (("k", stiffness), ("d", stiffness + "*s")):
            if isinstance(data, dict) and key in data:
                try:
                    data = {**data, key: to_si(data[key], si)}
                except ValueError as error:
                    raise ValueError(f".{key} {error}") from None
        return data

    def scaled(self, factor: float) -> dict[str, Any]:
        """Return this table as a dict, with every channel's law multiplied by `factor`."""
        table = self.model_dump(exclude_none=True)
        for channel in table.values():
            for key in channel.keys() & {"k", "d", "c", "numerator"}:
                channel[key] = np.multiply(channel[key], factor).tolist()
        return table

    @property
    def driven(self) -> dict[str, Channel]:
        """Return the channels that have a law, by name."""
        return {name: channel for name in CHANNELS if (channel := getattr(self, name)) is not None}
