"""The time that each kind of design takes, and whether a dense sweep of its spread confirms its claim."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import hil
from benchmarks.report import figure, ratios, spread, table
from hil.tuning.problem import KINDS

ROUNDS, MASSES, TOLERANCE = 3, 41, 0.1


def seconds(job: Callable[[], Any]) -> float:
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


def swept(config: hil.Config, count: int) -> list[str]:
    """Return the slowest decay and the smallest modulus margin over `count` tip masses."""
    masses = config.tip.mass * np.linspace(1 - TOLERANCE, 1 + TOLERANCE, count)
    found = [hil.margins(config.updated({"tip.mass": mass})) for mass in masses]
    return [figure(-max(one["growth_rate"] for one in found)), figure(min(one["modulus_margin"] or 0 for one in found))]


def measure(scale: float) -> str:
    config, count = hil.load_config("bimorph"), max(round(MASSES * scale), 2)
    rows = [["the shipped controller", "", "", "", "", *swept(config, count)]]
    for kind in KINDS:
        design = partial(hil.design, config, kind, vary={"tip.mass": f"{TOLERANCE:%}"}, progress=False)
        found = design()
        rounds = [(seconds(design), seconds(partial(hil.margins, config))) for _ in range(math.ceil(ROUNDS * scale))]
        own, baseline = zip(*rounds, strict=True)
        claimed = figure(-found.growth_rate), figure(found.modulus_margin)
        rows.append([f"`{kind}`", spread(own), spread(ratios(own, baseline)), *claimed, *swept(found.config, count)])
    headings = "Seconds", "÷ the baseline", "Claimed decay, 1/s", "Claimed margin", "Swept decay, 1/s", "Swept margin"
    return table(["Controller", *headings], rows)
