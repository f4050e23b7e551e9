"""The `[feedback.NAME]` tables: linear controllers from any sensors to any actuators, with volts = K·readings."""

from collections import Counter
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import Field, field_serializer, model_validator

from hil.config.chain import Duration, Frequency
from hil.config.coefficients import Matrix, Polynomials, Roots, Sections, is_number
from hil.config.controller import Coefficient
from hil.config.names import MAX_CHANNELS, Named, Names
from hil.config.table import LARGEST, NonNegative, Number, Table
from hil.config.units import unit

MAX_PERIOD = 1_000_000

Kind = Literal["ppf", "irc", "resonant", "pid"]

_FILTER = ("gain", "frequency_hz", "damping_ratio")
# For each form of a block, the keys that it needs and the keys that it may also have.
_FORMS = {
    "ppf": (_FILTER, ()),
    "irc": (_FILTER[:2], ()),
    "resonant": (_FILTER, ()),
    "pid": ((), ("kp", "ki", "kd", "filter_hz", "setpoint")),
    "state space": ((), ("A", "B", "C", "D")),
    "transfer function": (("numerator", "denominator"), ()),
    "second-order sections": (("sos",), ("gain",)),
    "zeros and poles": (("gain",), ("zeros", "poles")),
}
_COMMON = ("sensors", "actuators", "kind", "time_step")
# The names that other tools use, each with what to write here.
_OTHER_NAMES = {
    **dict.fromkeys(("ts", "dt", "sample_time"), "time_step"),
    **dict.fromkeys(("wn", "omega"), 'frequency_hz, which may be text such as "50 rad/s"'),
    **{"num": "numerator", "den": "denominator", "z": "zeros", "p": "poles", "k": "gain", "zeta": "damping_ratio"},
    **{"ti": "ki, which is kp/Ti", "td": "kd, which is kp·Td", "tf": "filter_hz, which is 1/(2π·Tf)"},
    "n": "filter_hz, the corner of the derivative's filter",
}
_WHOLE = 1e-9  # how far the ratio of two time steps may be from a whole number, as a share of that number
_CONJUGATE = 1e-12


class Block(Table):
    """One `[feedback.NAME]` table. With a `time_step` the block is discrete, and without one it is continuous."""

    sensors: Annotated[Names, Field(max_length=MAX_CHANNELS)]
    actuators: Annotated[Names, Field(max_length=MAX_CHANNELS)]
    kind: Kind | None = None
    time_step: Duration | None = None
    gain: Coefficient | None = None
    frequency_hz: Annotated[Frequency, Field(le=1e12)] | None = None
    damping_ratio: Annotated[NonNegative, Field(le=1e6), unit("dimensionless")] | None = None
    kp: Number | None = None
    ki: Number | None = None
    kd: Number | None = None
    filter_hz: Annotated[Frequency, Field(le=1e12)] | None = None
    setpoint: Annotated[Number, Field(ge=-1e30, le=1e30)] | None = None
    A: Matrix | None = None
    B: Matrix | None = None
    C: Matrix | None = None
    D: Matrix | None = None
    numerator: Polynomials | None = None
    denominator: Polynomials | None = None
    zeros: Roots | None = None
    poles: Roots | None = None
    sos: Sections | None = None

    @property
    def form(self) -> str:
        """The block's `kind`, or else the way in which its K is written, such as "state space"."""
        if self.kind:
            return self.kind
        given = set(self._given_keys())
        marked = (form for form, keys in list(_FORMS.items())[4:] if given & {*keys[0], *keys[1]} - {"gain"})
        return next(marked, "zeros and poles" if "gain" in given else "")

    @property
    def is_continuous(self) -> bool:
        """Whether K is given as a function of s. A named kind always is, even if it runs at its own `time_step`."""
        return self.kind is not None or self.time_step is None

    @property
    def is_single(self) -> bool:
        """Whether the block has one sensor and one actuator."""
        return len(self.sensors) == len(self.actuators) == 1

    def period(self, tick: float) -> int:
        """Return the number of ticks between the block's samples, or raise a ValueError if that is not whole."""
        ratio = 1.0 if self.time_step is None else self.time_step / tick
        if not (1 <= round(ratio) <= MAX_PERIOD and abs(ratio - round(ratio)) <= _WHOLE * ratio):
            raise ValueError(
                f"time_step is {self.time_step:g} s, which is {ratio:.10g} ticks of {tick:g} s; it must be a whole "
                f"number of ticks, from 1 to {MAX_PERIOD}, so change it or loop.time_step"
            )
        return round(ratio)

    @np.errstate(over="ignore")  # a value that overflows is refused when the result is validated
    def scaled(self, factor: float) -> dict[str, Any]:
        """Return this table as a dict, with K multiplied by `factor`."""
        table = self.model_dump(exclude_none=True)
        for key in table.keys() & {"gain", "kp", "ki", "kd", "C", "D"}:
            table[key] = np.multiply(table[key], factor).tolist()
        if self.numerator:
            table["numerator"] = [[np.multiply(entry, factor).tolist() for entry in row] for row in self.numerator]
        if self.sos and self.gain is None:
            table["sos"] = [np.multiply(self.sos[0], [factor] * 3 + [1] * 3).tolist(), *self.sos[1:]]
        return table

    @field_serializer("numerator", "denominator")
    def _flat_if_single(self, rows: Any) -> Any:
        return rows[0][0] if rows and self.is_single else rows

    @field_serializer("zeros", "poles")
    def _plain_if_real(self, roots: Any) -> Any:
        return roots and [root if root[1] else root[0] for root in roots]

    def _given_keys(self) -> list[str]:
        return [key for key, value in self if value is not None and key not in _COMMON]

    @model_validator(mode="before")
    @classmethod
    def _not_as_in_other_tools(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        for key in data:
            if ours := _OTHER_NAMES.get(str(key).lower()):
                raise ValueError(f".{key} is not a known key; write {ours}")
        if isinstance(kind := data.get("kind"), str) and kind not in get_args(Kind):
            raise ValueError(
                f".kind is {kind!r:.40}; the kinds are {', '.join(get_args(Kind))}. Give any other controller by its "
                "coefficients, or let hil design write it"
            )
        if is_number(step := data.get("time_step", 1.0)) and not step > 0:
            raise ValueError(f".time_step is {step:g}; it must be positive, so leave it out for a continuous block")
        return data

    @model_validator(mode="after")
    def _one_whole_form(self) -> Self:
        form, given = self.form, self._given_keys()
        if not self.kind and (named := [key for key in given if key in (*_FILTER[1:], *_FORMS["pid"][1])]):
            raise ValueError(f'has {named[0]}, so it needs a kind: "ppf", "irc", "resonant" or "pid"')
        if not form:
            raise ValueError(
                "does not say what the controller is; give a kind, or A, B, C and D, or numerator and denominator, or "
                "zeros, poles and gain, or sos"
            )
        needed, optional = _FORMS[form]
        what = f"is of kind {form!r}" if self.kind else f"is written as {form}"
        if extra := [key for key in given if key not in (*needed, *optional)]:
            raise ValueError(
                f"{what}, which takes no {' or '.join(extra)}; its keys are {', '.join(needed + optional)}"
            )
        if missing := [key for key in needed if key not in given]:
            raise ValueError(f"{what}, so it needs {' and '.join(missing)}")
        if form == "state space":
            self._check_matrices()
        elif form == "transfer function":
            self._check_fractions()
        elif not self.is_single:
            raise ValueError(
                f"{what}, so it has one sensor and one actuator; write a block for each pair, as blocks add up, or "
                "give A, B, C and D"
            )
        self._check_roots()
        self._check_sections()
        self._check_gains()
        return self

    def _check_gains(self) -> None:
        if self.kind == "pid" and (self.kp, self.ki, self.kd) == (None, None, None):
            raise ValueError("is of kind 'pid', so it needs at least one of kp, ki and kd")
        if self.kd and self.filter_hz is None:
            raise ValueError("has kd, so it needs filter_hz: the corner of the low-pass filter on the derivative")
        if self.kind and abs(self.gain or 0.0) > LARGEST:
            raise ValueError(f".gain is {self.gain:g}; its size may be at most {LARGEST:g}")

    def _check_matrices(self) -> None:
        missing = [name for name in "ABC" if getattr(self, name) is None]
        if 0 < len(missing) < 3:
            raise ValueError(f"lacks {' and '.join(missing)}; give all of A, B and C, or only D")
        sizes = {"state": len(self.A or ()), "sensor": len(self.sensors), "actuator": len(self.actuators)}
        shapes = {"A": ("state", "state"), "B": ("state", "sensor"), "C": ("actuator", "state")}
        for name, (row, column) in {**shapes, "D": ("actuator", "sensor")}.items():
            matrix = getattr(self, name)
            if matrix is None or (not any(matrix) and not sizes[row] * sizes[column]):
                continue
            lengths = {len(values) for values in matrix}
            if len(matrix) != sizes[row] or lengths != {sizes[column]}:
                found = (
                    f"is {len(matrix)}×{max(lengths, default=0)}" if len(lengths) < 2 else "has rows of unequal length"
                )
                raise ValueError(
                    f".{name} {found}; it must be {sizes[row]}×{sizes[column]}, with a row for each {row} and a column "
                    f"for each {column}"
                )

    def _check_fractions(self) -> None:
        for name in ("numerator", "denominator"):
            rows = getattr(self, name)
            if len(rows) != len(self.actuators) or any(len(row) != len(self.sensors) for row in rows):
                raise ValueError(
                    f".{name} must hold one list of coefficients for each actuator and sensor, nested as "
                    f"[actuator][sensor], and this block is {len(self.actuators)}×{len(self.sensors)}"
                )
        for numerators, denominators in zip(self.numerator or (), self.denominator or (), strict=True):
            for numerator, denominator in zip(numerators, denominators, strict=True):
                self._check_proper(_degree(numerator), _degree(denominator))

    def _check_proper(self, zeros: int, poles: int) -> None:
        if poles < 0:
            raise ValueError("has a denominator of zero")
        if zeros > poles and self.time_step is None:
            raise ValueError(
                f"has more zeros ({zeros}) than poles ({poles}); K(s) must be proper, so add a pole at a high frequency"
            )
        if zeros > poles:
            raise ValueError(
                f"has more zeros ({zeros}) than poles ({poles}), so it would need future readings; the coefficients "
                "are in descending powers of z, so for a filter in powers of 1/z, add zeros to the end of the shorter "
                "list until both have the same length"
            )

    def _check_roots(self) -> None:
        for name in ("zeros", "poles"):
            if lonely := _without_conjugate([complex(*root) for root in getattr(self, name) or ()]):
                raise ValueError(
                    f".{name} has [{lonely.real:g}, {lonely.imag:g}] without its conjugate; list both roots of a "
                    "complex pair"
                )
        self._check_proper(len(self.zeros or ()), len(self.poles or ()))

    def _check_sections(self) -> None:
        for index, row in enumerate(self.sos or ()):
            if len(row) != 6:
                raise ValueError(f".sos[{index}] has {len(row)} numbers; a section is [b0, b1, b2, a0, a1, a2]")
            if not any(row[3:]):
                raise ValueError(f".sos[{index}] has a denominator of zero")
        sections = self.sos or ()
        self._check_proper(sum(_degree(row[:3]) for row in sections), sum(_degree(row[3:]) for row in sections))


def _degree(coefficients: tuple[float, ...]) -> int:
    return len(np.trim_zeros(coefficients, "f")) - 1


def _without_conjugate(roots: list[complex]) -> complex | None:
    """Return a complex root that is listed more often than its conjugate, or None."""
    for root, count in Counter(roots).items():
        if root.imag and sum(abs(other - root.conjugate()) <= _CONJUGATE * abs(root) for other in roots) < count:
            return root
    return None


class Blocks(Named[Block]):
    """The `[feedback]` table. The voltages of all its blocks add up."""
