"""Format plain data as TOML that a person can read. A matrix has one row on each line."""

import os
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import tomlkit

from hil.errors import InputError

_WIDTH = 100
_INDENT = "  "


def toml_text(data: Mapping[str, Any]) -> str:
    """Return a TOML document that holds `data`. Keys whose value is None are left out."""
    return "\n\n".join(_sections(data, (), header="")) + "\n"


def value_text(value: Any, one_line: bool = False) -> str:
    """Return one value as TOML. A matrix, a list of tables or a long list takes several lines, unless `one_line`."""
    if isinstance(value, Mapping):
        pairs = [f"{_key(key)} = {value_text(item, True)}" for key, item in value.items() if item is not None]
        return f"{{ {', '.join(pairs)} }}" if pairs else "{}"
    if isinstance(value, list | tuple):
        return _list_text(value, one_line)
    if isinstance(value, float):
        return repr(float(value))
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if not isinstance(value, int | str):
        raise InputError(f"{value!r:.60} cannot be written in a TOML file; give numbers, text, lists and tables")
    return str(tomlkit.item(value).as_string())


def has_header(value: Any, depth: int, siblings: Mapping[str, Any]) -> bool:
    """Say whether a value is written under a `[header]` or `[[headers]]`, rather than after an equals sign.

    `depth` is the number of tables around the value, and `siblings` is the table that holds it. An inner table has a
    header only if it is one of a group of tables, as `[sensor.laser]` is.
    """
    if isinstance(value, Mapping):
        is_group = all(item is None or isinstance(item, Mapping) for item in siblings.values())
        return depth == 0 or (depth == 1 and is_group)
    return isinstance(value, list | tuple) and len(value) > 0 and all(isinstance(item, Mapping) for item in value)


def _sections(table: Mapping[str, Any], path: tuple[str, ...], header: str) -> Iterator[str]:
    """Yield the text of a table, and then the text of each table inside it that has a header."""
    given = {key: value for key, value in table.items() if value is not None}
    inner = {key: value for key, value in given.items() if has_header(value, len(path), given)}
    lines = [f"{_key(key)} = {value_text(value)}" for key, value in given.items() if key not in inner]
    if lines or not inner or header.startswith("[["):
        yield "\n".join(filter(None, [header, *lines]))
    for key, value in inner.items():
        name = ".".join(map(_key, (*path, key)))
        if isinstance(value, Mapping):
            yield from _sections(value, (*path, key), f"[{name}]")
        else:
            for item in value:
                yield from _sections(item, (*path, key), f"[[{name}]]")


def _key(key: Any) -> str:
    return tomlkit.key(str(key)).as_string()


def _list_text(values: list[Any] | tuple[Any, ...], one_line: bool) -> str:
    items = [value_text(item, one_line=True) for item in values]
    joined = ", ".join(items)
    if one_line or len(items) < 2:
        return f"[{joined}]"
    if all(isinstance(item, int | float) for item in values) and len(joined) > _WIDTH:
        lines = textwrap.wrap(f"{joined},", _WIDTH, break_on_hyphens=False)
    elif any(isinstance(item, list | tuple | Mapping) for item in values):
        lines = [f"{item}," for item in items]
    else:
        return f"[{joined}]"
    return "\n".join(["[", *(_INDENT + line for line in lines), "]"])
