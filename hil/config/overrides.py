"""Apply overrides to a config's data. An override names its place with a dotted key, as in `beam.layers[1].width`."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from hil.config.names import with_any_name
from hil.errors import InputError


def overridden(data: Mapping[str, Any], overrides: Mapping[str, Any], known: Collection[str], source: str) -> Any:
    """Return a copy of `data` with each dotted key of `overrides` set, or removed if its value is None.

    `known` holds every valid dotted key. Error messages start with `source`.
    """
    merged = _plain(data)
    for key, value in overrides.items():
        parts = re.sub(r"\[([0-9]+)\]", r".\1", key).split(".")
        inner = merged
        is_known = with_any_name(".".join(name for name in parts if not name.isdecimal())) in known
        for depth, part in enumerate(parts):
            last = depth == len(parts) - 1
            slot = _slot(inner, part, f"{source}: {key} cannot be set, as {'.'.join(parts[:depth])}")
            if last and value is not None:
                inner[slot] = _plain(value)
            elif last:
                missing = inner.pop(slot) is None if isinstance(inner, list) else inner.pop(slot, None) is None
                if missing and not is_known:
                    inner[part] = None  # validation then names the nearest known key
            elif value is None and is_known and isinstance(inner, dict) and slot not in inner:
                break
            else:
                if isinstance(inner, dict):
                    inner.setdefault(slot, [] if parts[depth + 1].isdecimal() else {})
                inner = inner[slot]
    return merged


def _slot(inner: Any, part: str, complaint: str) -> Any:
    """Return the dict key or list index in `inner` that `part`, one part of a dotted key, refers to.

    If the index equals the length of the list, append an empty table first. Error messages start with `complaint`.
    """
    if isinstance(inner, dict):
        return part
    if not isinstance(inner, list):
        raise InputError(f"{complaint} is not a table; it is a single value, with no keys inside it")
    if not (part.isdecimal() and len(part) < 10 and int(part) <= len(inner)):
        raise InputError(f"{complaint} is a list of {len(inner)} items, numbered from 0")
    if int(part) == len(inner):
        inner.append({})
    return int(part)


def _plain(value: Any) -> Any:
    """Return a copy of `value` made of dicts and lists, with NumPy's arrays and scalars converted to Python's."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
