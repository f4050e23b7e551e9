"""Turn `--grid` and `--vary` into the settings of each case of a sweep."""

import itertools
import math
import re
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from hil.config.controller_model import as_overrides
from hil.config.files import parse_settings
from hil.config.names import NAMED_TABLES, unknown_name
from hil.config.schema import Config, controller_of
from hil.config.units import NUMBER
from hil.config.wiring import ROLES, channel_names
from hil.errors import InputError

GAIN = "gain"
MAX_CASES = 100_000

Case = dict[str, Any]

_RANGE = re.compile(r"(?P<low>.+?)\s*\.\.\s*(?P<high>[^:]+?)(?:\s*:\s*(?P<count>[0-9]{1,9}))?")
_TOLERANCE = re.compile(rf"(?:±|\+-)?\s*({NUMBER})\s*%")


def case_config(config: Config, case: Case) -> Config:
    """Return the config with a case's settings applied. The special key `gain` scales the controller's output."""
    config = config.updated({key: value for key, value in case.items() if key != GAIN})
    return config.updated(as_overrides(controller_of(config).scaled(case[GAIN]))) if GAIN in case else config


def _check_name(config: Config, key: str) -> None:
    """Raise an InputError if the key is of a named part, such as a patch or a sensor, that the config lacks."""
    table, _, inner = key.partition(".")
    if table not in NAMED_TABLES or not inner:
        return
    by_role: dict[str, list[str]] = {role: channel_names(config, role) for role in ROLES}
    names = by_role[table] if table in by_role else getattr(config, table).names
    if (name := inner.partition(".")[0]) not in names:
        raise InputError(f"{key}: {unknown_name(name, table, names)}")


def make_cases(
    config: Config, grids: Iterable[str], spreads: Iterable[str], draws: int | None, seed: int
) -> list[Case]:
    """Return the settings of every case of a sweep, with numbers in SI units.

    `grids` and `spreads` are the texts of the `--grid` and `--vary` flags. There is one case for each combination of a
    grid point and a random draw. Every grid point uses the same draws.
    """
    axes = [_split("--grid", text) for text in grids]
    varied = [_split("--vary", text) for text in spreads]
    keys = [key for key, _ in axes + varied]
    if not keys:
        raise InputError("give a --grid or a --vary, as in --grid loop.delay_ticks=0..6 or --vary tip.mass=10%")
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise InputError(f"{twice[0]} is swept twice; give each key in only one --grid or --vary")
    for key in keys:
        _check_name(config, key)
    if GAIN in keys and controller_of(config).is_empty:
        raise InputError(f"{GAIN} multiplies the config's controller, but the config has none; sweep another key")
    if draws is not None and not varied:
        raise InputError("--cases counts random draws, so it needs a --vary")
    draws = (100 if varied else 1) if draws is None else draws
    if seed < 0 or draws < 1:
        raise InputError("--seed must be at least 0, and --cases at least 1")
    points = [_grid(config, key, text) for key, text in axes]
    if (count := draws * math.prod(map(len, points))) > MAX_CASES:
        raise InputError(f"these flags give {count} cases, but a sweep may have at most {MAX_CASES}")
    drawn = [_drawn(config, key, text, draws, seed) for key, text in varied]
    rows = list(zip(*drawn, strict=True)) or [()]
    return [dict(zip(keys, (*point, *row), strict=True)) for point in itertools.product(*points) for row in rows]


def _split(flag: str, text: str) -> tuple[str, str]:
    key, _, values = (part.strip() for part in text.partition("="))
    if not (key and values):
        raise InputError(f"{flag} {text}: write KEY=VALUES; see hil sweep --help")
    return key, values


def _present(config: Config, key: str) -> Any:
    """Return the value of a dotted key in the config, or None if the key has no value.

    A property that is constant along the beam is returned as a number, and not as a polynomial. A list of one patch is
    returned as that patch's name.
    """
    if key == GAIN:
        return 1.0
    value: Any = config.model_dump(exclude_none=True)
    try:
        for part in re.sub(r"\[([0-9]+)\]", r".\1", key).split("."):
            value = value[int(part) if part.isdecimal() else part]
    except (LookupError, TypeError):
        return None
    if isinstance(value, tuple) and len(value) == 1 and isinstance(value[0], str):
        return value[0]
    return value["polynomial"][0] if isinstance(value, dict) and len(value.get("polynomial", ())) == 1 else value


def _read(config: Config, key: str, text: str) -> Any:
    """Parse the text as a value of the config's `key`, and return the value in SI units.

    The config validates the value, so a mistake is found before any case runs.
    """
    value = parse_settings([f"{key}={text}"])[key]
    if key == GAIN:
        if isinstance(value, bool) or not (isinstance(value, int | float) and 0 < value < math.inf):
            raise InputError(f"{GAIN} is {text}; it multiplies the controller, and must be a positive number")
        return float(value)
    if not isinstance(taken := _present(config.updated({key: value}), key), int | float | str):
        raise InputError(f"{key} is {text}; a sweep can set only a number or a word, not a list or a table")
    return taken


def _check_units(key: str, words: list[str]) -> None:
    """Raise an InputError if some of the values have a unit and others, apart from 0, have none.

    Such a list is ambiguous: in `10,12,14 g`, the user may mean grams for all three values.
    """
    numbers = [found for word in words if (found := re.fullmatch(rf"\s*({NUMBER})\s*(.*?)\s*", word))]
    bare = [found[1] for found in numbers if not found[2] and float(found[1])]
    if bare and any(found[2] for found in numbers):
        raise InputError(f"{key}: {bare[0]} has no unit, but another value has one; write a unit after every value")


def _ends(config: Config, key: str, found: re.Match[str]) -> tuple[Any, Any]:
    _check_units(key, [found["low"], found["high"]])
    low, high = (_read(config, key, found[end]) for end in ("low", "high"))
    if isinstance(low, str) or not low < high:
        raise InputError(f"{key}={found[0]}: a range must be LOW..HIGH, two numbers with LOW less than HIGH")
    return low, high


def _grid(config: Config, key: str, text: str) -> list[Any]:
    if "," in text or not (found := _RANGE.fullmatch(text)):
        _check_units(key, text.split(","))
        return list(dict.fromkeys(_read(config, key, word) for word in text.split(",")))
    low, high = _ends(config, key, found)
    whole = isinstance(low, int)
    count = int(found["count"] or (high - low + 1 if whole else 0))
    if not 2 <= count <= MAX_CASES:
        raise InputError(
            f"{key}={text}: say how many values the range has, from 2 to {MAX_CASES}, "
            f"as in {found['low']}..{found['high']}:5"
        )
    values = np.linspace(low, high, count).tolist()
    return list(dict.fromkeys(round(value) if whole else float(f"{value:.12g}") for value in values))


def _drawn(config: Config, key: str, text: str, count: int, seed: int) -> list[Any]:
    """Return `count` random values for a key, uniformly distributed over the tolerance or range in `text`.

    The values do not depend on which other keys are varied. A larger `count` gives the same first values, and more.
    """
    if tolerance := _TOLERANCE.fullmatch(text):
        nominal = _present(config, key)
        share = float(tolerance[1]) / 100
        if nominal is None:
            config.updated({key: 1.0})  # for an unknown key, this raises an error that names the nearest key
        if not (isinstance(nominal, float) and nominal):
            raise InputError(
                f"{key} is {nominal!r:.40}, but a percentage can vary only a floating-point value that is not 0; "
                f"give a range, as in {key}=1..3"
            )
        if not 0 < share < 1:
            raise InputError(f"{key}={text}: a tolerance must be above 0% and below 100%")
        low, high = nominal * (1 - share), nominal * (1 + share)
    elif (found := _RANGE.fullmatch(text)) and not found["count"]:
        low, high = _ends(config, key, found)
    else:
        raise InputError(f"--vary {key}={text}: give a tolerance, as in 10%, or a range, as in 1..3")
    shares = np.random.default_rng([seed, zlib.crc32(key.encode())]).random(count).tolist()
    if isinstance(low, int):
        return [low + int(share * (high - low + 1)) for share in shares]
    return [float(f"{low + share * (high - low):.12g}") for share in shares]
