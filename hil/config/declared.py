"""Convert the model that a controller sends in its `hello` to the form of the config's tables.

The msgpack libraries of other languages write values in different forms. MATLAB writes a 1×1 matrix as a number, and
some of its libraries write any matrix as a flat array. Lua writes an empty table as an array. Old libraries write text
as binary data.
"""

import math
from collections.abc import Collection
from typing import Any

from hil.config.coefficients import is_number
from hil.errors import InputError

SOURCE = "the hello's model"


def known_entries(table: Any, keys: Collection[str]) -> Any:
    """Drop the unknown keys of a map, and the keys whose value is nil or an empty array.

    A map that has only unknown keys is kept whole, so that validation refuses it. Otherwise a misspelt channel would be
    accepted as a channel that is not driven.
    """
    if not isinstance(table, dict):
        return table
    entries = {as_text(key): value for key, value in table.items()}
    known = {key: value for key, value in entries.items() if key in keys}
    if not known:
        return entries
    return {key: value for key, value in known.items() if value is not None and value != []}


def reshaped(name: str, channel: Any) -> Any:
    """Convert each value in a channel's map to the shape that its key needs: a number, a vector or a matrix.

    A value that cannot be converted is returned unchanged, so that validation reports it later.
    """
    if not isinstance(channel, dict):
        return channel
    shaped = dict(channel)
    for key, value in channel.items():
        if key in ("k", "d"):
            shaped[key] = as_text(_unwrapped(_unwrapped(value)))
        elif key == "A":
            shaped[key] = _matrix(name, value)
        elif key in ("b", "c", "numerator", "denominator"):
            shaped[key] = _vector(value)
    return shaped


def reshaped_block(block: Any) -> Any:
    """Convert the map of a feedback block: its text, and each flat array that can only be one row or one column."""
    if not isinstance(block, dict):
        return block
    shaped = {key: as_text(value) for key, value in block.items()}
    for key in shaped.keys() & {"sensors", "actuators"}:
        names = shaped[key] if isinstance(shaped[key], list) else [shaped[key]]
        shaped[key] = [as_text(name) for name in names]
    for key in shaped.keys() & {"B", "C", "D"}:
        if isinstance(flat := shaped[key], list) and all(map(is_number, flat)):
            if key != "C" and len(shaped.get("sensors", ())) == 1:
                shaped[key] = [[value] for value in flat]
            elif key != "B" and len(shaped.get("actuators", ())) == 1:
                shaped[key] = [flat]
    return shaped


def as_text(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _unwrapped(value: Any) -> Any:
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _vector(value: Any) -> Any:
    """Read a number, a matrix of one row or a matrix of one column as a vector."""
    row = _unwrapped(value)
    if is_number(row):
        return [row]
    return [_unwrapped(entry) for entry in row] if isinstance(row, list) else value


def _matrix(name: str, value: Any) -> Any:
    """Convert a number or a flat array to a square matrix, as a list of rows. Return any other value unchanged.

    A flat array could be in row order or in column order. Raise an InputError if the two orders give different
    matrices.
    """
    flat = [value] if is_number(value) else value
    if not (isinstance(flat, list) and all(map(is_number, flat))):
        return value
    order = math.isqrt(len(flat))
    rows = [flat[index * order : (index + 1) * order] for index in range(order)]
    columns = [flat[index::order] for index in range(order)]
    if rows != columns:
        raise InputError(
            f"{SOURCE}: {name}.A is a flat array of {len(flat)} numbers, which could be in row order or in column "
            "order; send an array of rows"
        )
    return rows
