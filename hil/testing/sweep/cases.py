"""Turn `--grid` and `--vary` into the settings of each case of a sweep."""

import itertools
import math
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from hil.config.schema import Config, controller_of
from hil.config.spread import (
    GAIN,
    RANGE,
    Case,
    check_name,
    check_units,
    range_ends,
    read_value,
    split_setting,
    spread_of,
)
from hil.errors import InputError

MAX_CASES = 100_000


def make_cases(
    config: Config, grids: Iterable[str], spreads: Iterable[str], draws: int | None, seed: int
) -> list[Case]:
    """Return the settings of every case of a sweep, with numbers in SI units.

    `grids` and `spreads` are the texts of the `--grid` and `--vary` flags. There is one case for each combination of a
    grid point and a random draw. Every grid point uses the same draws.
    """
    axes = [split_setting("--grid", text) for text in grids]
    varied = [split_setting("--vary", text) for text in spreads]
    keys = [key for key, _ in axes + varied]
    if not keys:
        raise InputError("give a --grid or a --vary, as in --grid loop.delay_ticks=0..6 or --vary tip.mass=10%")
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise InputError(f"{twice[0]} is swept twice; give each key in only one --grid or --vary")
    for key in keys:
        check_name(config, key)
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


def _grid(config: Config, key: str, text: str) -> list[Any]:
    if "," in text or not (found := RANGE.fullmatch(text)):
        check_units(key, text.split(","))
        return list(dict.fromkeys(read_value(config, key, word) for word in text.split(",")))
    low, high = range_ends(config, key, found)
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
    low, high = spread_of(config, key, text)
    shares = np.random.default_rng([seed, zlib.crc32(key.encode())]).random(count).tolist()
    if isinstance(low, int):
        return [low + int(share * (high - low + 1)) for share in shares]
    return [float(f"{low + share * (high - low):.12g}") for share in shares]
