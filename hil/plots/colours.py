"""The colours of every plot and page."""

from collections.abc import Iterable, Iterator
from itertools import cycle
from typing import TypeVar

MAIN, SECOND, THIRD, MUTED, ALARM = "#0b62a4", "#d9822b", "#2e8b57", "#b0b6bc", "#c62828"

T = TypeVar("T")


def coloured(curves: Iterable[T]) -> Iterator[tuple[T, str]]:
    """Pair each curve of a chart with a colour. The colours repeat after the eighth curve."""
    return zip(curves, cycle((MAIN, SECOND, THIRD, MUTED, "#7b4fa3", "#8c564b", "#17a2b8", "#d669b0")))
