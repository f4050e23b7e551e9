"""The types of a feedback block's matrices, polynomials and roots, with the other shapes that each one accepts."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from hil.config.controller import MAX_ORDER, Coefficient, Coefficients
from hil.config.table import Number

MAX_STATES = 256
"""The most states that the blocks of one controller may have together."""


def _as_matrix(value: Any) -> Any:
    """Read a number as a 1×1 matrix. Refuse a flat list, because it could be a row or a column."""
    value = value[0] if isinstance(value, list | tuple) and len(value) == 1 and is_number(value[0]) else value
    if isinstance(value, str) or (isinstance(value, list | tuple) and value and all(map(is_number, value))):
        raise ValueError(
            f"is {'text' if isinstance(value, str) else 'a flat list'}; write a matrix as a list of rows of plain "
            "numbers, such as [[1.0, 2.0]] for one row or [[1.0], [2.0]] for one column"
        )
    return [[value]] if is_number(value) else value


def _as_polynomials(value: Any) -> Any:
    """Read one number, or one list of coefficients, as the only entry of a matrix of polynomials."""
    if is_number(value):
        return [[[value]]]
    if isinstance(value, list | tuple) and not any(isinstance(item, list | tuple) for item in value):
        return [[value]]
    return value


def _as_root(value: Any) -> Any:
    """Read a real number, a pair [real, imaginary] or text such as "-1+2j" as a pair."""
    if isinstance(value, str):
        try:
            value = complex(value.replace(" ", "").replace("i", "j"))
        except ValueError:
            raise ValueError(f'is {value!r:.40}; write a complex root as [-1.0, 2.0] or as "-1+2j"') from None
    if isinstance(value, complex):
        return value.real, value.imag
    if isinstance(value, list | tuple) and len(value) != 2:
        raise ValueError(f"has {len(value)} numbers; a complex root is one pair [real, imaginary]")
    return (value, 0.0) if is_number(value) else value


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


Row = Annotated[tuple[Coefficient, ...], Field(max_length=MAX_STATES)]
Matrix = Annotated[tuple[Row, ...], Field(max_length=MAX_STATES), BeforeValidator(_as_matrix)]
Polynomials = Annotated[tuple[tuple[Coefficients, ...], ...], BeforeValidator(_as_polynomials)]
Root = Annotated[tuple[Number, Number], BeforeValidator(_as_root)]
Roots = Annotated[tuple[Root, ...], Field(max_length=MAX_ORDER)]
Sections = Annotated[tuple[Row, ...], Field(min_length=1, max_length=MAX_ORDER // 2), BeforeValidator(_as_matrix)]
