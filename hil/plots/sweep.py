"""Plot a sweep's stability map: each case's growth rate and verdict, against the swept values."""

from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import TwoSlopeNorm
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from hil.plots.colours import MUTED
from hil.plots.style import new_figure, save_figure

_MARKERS = {"passed": "o", "failed": "X", "error": "s", "crashed": "^"}
_MOST_KEYS = 4
_RATE = "growth rate (1/s); above 0 is unstable"


def plot_map(
    axes: dict[str, list[Any]], statuses: list[str], rates: list[float | None], title: str, path: Path
) -> None:
    """Plot each case of a sweep. For each swept config key, `axes` lists the key's value in every case.

    If one key was swept, the growth rate is plotted against that key. If several keys were swept, there is one panel
    for each pair of keys. Only the first four keys are used.
    """
    growth = np.array(rates, float)
    status = np.array(statuses)
    pairs: list[tuple[str, ...]] = [*combinations(list(axes)[:_MOST_KEYS], 2)] or [tuple(axes)]
    columns = min(len(pairs), 3)
    heading = f"{title}: {statuses.count('passed')} of {len(statuses)} cases passed"
    figure, panels = new_figure(heading, len(pairs) // columns, columns, 4.4, 7.5 if columns == 1 else 4.8)
    known = growth[np.isfinite(growth)]
    norm = TwoSlopeNorm(0, min(known.min(initial=0), 0) or -1, max(known.max(initial=0), 0) or 1)
    size = float(np.clip(30_000 / len(statuses), 14, 150))
    style: dict[str, Any] = {"s": size, "edgecolors": "#333", "linewidths": 0.4}
    for panel, keys in zip(panels, pairs, strict=True):
        x = np.array(axes[keys[0]])
        y = np.array(axes[keys[1]]) if keys[1:] else np.nan_to_num(growth)
        for name, marker in _MARKERS.items():
            rated = (status == name) & np.isfinite(growth)
            unrated = (status == name) & ~rated
            dots = panel.scatter(x[rated], y[rated], c=growth[rated], cmap="RdBu_r", norm=norm, marker=marker, **style)
            panel.scatter(x[unrated], y[unrated], color=MUTED, marker=marker, **style)
        for axis, values, label in zip((panel.xaxis, panel.yaxis), (x, y), (*keys, _RATE), strict=False):
            axis.set_label_text(label, parse_math=False)
            if values.dtype.kind == "i":
                axis.set_major_locator(MaxNLocator(integer=True))
        for set_scale, key in zip((panel.set_xscale, panel.set_yscale), keys, strict=False):
            if _spans_decades(np.array(axes[key])):
                set_scale("log")
        if not keys[1:]:
            panel.axhline(0, color="black", linewidth=0.8)
    if len(axes) > 1:
        low, high = norm.vmin or 0.0, norm.vmax or 0.0  # each half of the bar has a scale of its own
        figure.colorbar(dots, ax=panels, label=_RATE, ticks=[low, low / 2, 0, high / 2, high], format="%.3g")
    present = [name for name in _MARKERS if name in statuses]
    marks = [Line2D([], [], marker=_MARKERS[name], linestyle="", color="#555", label=name) for name in present]
    figure.legend(handles=marks, loc="outside lower center", ncols=len(marks))
    save_figure(figure, path)


def _spans_decades(values: np.ndarray) -> bool:
    """Say whether swept values need a logarithmic axis, as resistances of 1e3, 1e4 and 1e5 ohms do."""
    if values.dtype.kind != "f" or not 0 < values.min() <= values.max() / 100 < np.inf:
        return False
    return bool(np.median(values) < values.max() / 4)
