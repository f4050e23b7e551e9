"""Measure how much real time an offline run takes. The simulation code itself never reads a clock."""

import time
from collections.abc import Callable
from typing import Any


def timed(run: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """Call `run`, and add the seconds that it took to its summary as `wall_s`."""
    began = time.perf_counter()
    summary = run(*arguments)
    return {**summary, "wall_s": time.perf_counter() - began}
