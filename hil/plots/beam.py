"""Draw a plant for `hil describe`: the beam with everything on it, its modes, its section, and each part's reach."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hil.analysis.description import stations
from hil.analysis.reach import mode_shapes
from hil.config.beam import Beam
from hil.config.schema import Config, require_beam
from hil.plant import section
from hil.plots.colours import ALARM, MAIN, MUTED, SECOND, THIRD
from hil.plots.style import DPI, save_figure

_MOST_SHAPES = 5
_MOST_LABELLED = 12  # the most modes whose reach is also written as a number
_ROLE_COLOURS = {"actuator": ALARM, "sensor": THIRD, "shunt": "#7b4fa3"}


def plot_beam(config: Config, report: dict[str, Any], path: Path) -> None:
    """Draw the plant. `report` is from `describe_beam`."""
    reach = {f"{part[:-1]} {name}": row for part, rows in report["reach"].items() for name, row in rows.items()}
    profiles = ["width", "mass", "rigidity"] if config.beam and config.beam.layers else ["mass", "rigidity"]
    panels = [(["side"], 2.8), (["deflection", "bending"], 2.8), (profiles, 1.9)] if config.beam else []
    if reach or not panels:
        panels.insert(2, (["reach"], 1.0 + 0.24 * len(reach)))
    heights = [height for _, height in panels]
    figure = Figure(figsize=(11, sum(heights) + 0.3), dpi=DPI, layout="constrained")
    axes: dict[str, Axes] = {}
    for row, (names, _) in zip(
        figure.subfigures(len(panels), height_ratios=heights, squeeze=False).flat, panels, strict=True
    ):
        axes |= dict(zip(names, row.subplots(1, len(names), squeeze=False).flat, strict=True))
    if config.beam:
        beam = require_beam(config)
        _draw_side(axes["side"], config, beam)
        _draw_shapes(axes["deflection"], axes["bending"], config, report["frequencies_hz"][:_MOST_SHAPES])
        x = np.union1d(stations(beam, 400), section.knots(beam))
        curves = [
            ("mass", "μ (kg/m)", section.mass_per_length(beam, x)),
            ("rigidity", "Λ (N m²)", section.flexural_rigidity(beam, x)),
        ]
        if beam.layers:
            curves.append(("width", "width (mm)", section.stack(beam, x).width.max(axis=0) * 1e3))
        for name, label, values in curves:
            axes[name].plot(x * 1e3, values, color=MAIN)
            axes[name].set(ylabel=label, ylim=(0, 1.1 * values.max()))
        for name in ("deflection", "bending", *profiles):
            axes[name].set(xlabel="x (mm)", xlim=(0, beam.length * 1e3))
            axes[name].grid(alpha=0.25)
    if "reach" in axes:
        _draw_reach(axes["reach"], reach, report["frequencies_hz"], on_a_beam=config.beam is not None)
    save_figure(figure, path)


def _draw_side(panel: Axes, config: Config, beam: Beam) -> None:
    """Draw the beam from the side, with its height stretched. A beam with no layers is drawn as a line."""
    length = beam.length * 1e3
    low, high = _draw_layers(panel, beam) if beam.layers else (-1.0, 1.0)
    if not beam.layers:
        panel.plot([0, length], [0, 0], color=MUTED, linewidth=6, solid_capstyle="butt")
        panel.set_yticks([])
    step = 0.3 * (high - low)
    panel.axvspan(-0.02 * length, 0, hatch="///", facecolor="none", edgecolor="0.4")
    middle = (low + high) / 2
    masses = [(body.at * 1e3, body.mass) for body in beam.masses] + [(length, config.tip.mass)] * bool(config.tip.mass)
    for at, _ in masses:
        panel.plot(at, middle, "o", color="0.2", markersize=11, clip_on=False)
    labels = [(at, 1, f"{mass * 1e3:.4g} g", "0.2") for at, mass in masses] + _labels(config)
    ends: dict[tuple[int, int], float] = {}  # for each side and level, where its last label ends
    for at, sign, text, colour in sorted(labels):
        half = length * (0.0036 * max(map(len, text.split("\n"))) + 0.004)
        level = next(level for level in range(len(labels)) if ends.get((sign, level), -np.inf) < at - half)
        ends[sign, level] = at + half
        face = (high if sign > 0 else low) * bool(beam.layers)
        panel.annotate(
            text,
            (at, face),
            (at, (high if sign > 0 else low) + sign * step * (1 + 1.5 * level)),
            ha="center",
            va="center",
            size="x-small",
            color=colour,
            zorder=5 + len(labels) - level,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.5},
            arrowprops={"arrowstyle": "-|>", "color": colour, "linewidth": 0.7, "shrinkA": 0, "shrinkB": 0},
        )
    above, below = (max((2 + 1.5 * level for side, level in ends if side == sign), default=1) for sign in (1, -1))
    clamp = f"The clamp is soft: {beam.clamp_stiffness:g} N m/rad" if beam.clamp_stiffness else ""
    panel.set_title(clamp, loc="left", size="small")
    panel.set(xlabel="x (mm)", xlim=(-0.05 * length, 1.07 * length), ylim=(low - step * below, high + step * above))


def _draw_layers(panel: Axes, beam: Beam) -> tuple[float, float]:
    """Draw the layers, the patches and the neutral axis. Return the lowest and the highest height, in mm."""
    x = np.union1d(stations(beam, 400), section.knots(beam))
    stack = section.stack(beam, x)
    middle, half = (stack.neutral_axis + stack.lever) * 1e3, stack.thickness * 1e3 / 2
    names = [layer.material or f"layer {index}" for index, layer in enumerate(beam.layers)]
    kinds = list(dict.fromkeys(names))
    names += ["patch"] * (len(middle) - len(names))
    for index, name in enumerate(names):
        colour = SECOND if index >= len(beam.layers) else (MUTED, MAIN, "#17a2b8", "#8c564b")[kinds.index(name) % 4]
        edges = middle[index] - half[index], middle[index] + half[index]
        label = name if names.index(name) == index else None
        panel.fill_between(x * 1e3, *edges, where=half[index] > 0, label=label, fc=colour, ec="white", lw=0.3)
    panel.plot(x * 1e3, stack.neutral_axis * 1e3, "k--", linewidth=0.8, label="neutral axis")
    panel.set_ylabel("height (mm)")
    panel.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=6, fontsize="small", frameon=False, borderpad=0)
    return float((middle - half).min()), float((middle + half).max())


def _labels(config: Config) -> list[tuple[float, int, str, str]]:
    """Label each patch and each part at a point: give its x in mm, 1 for above or −1 for below, a text and a colour."""
    parts = [(role, name, part) for role in _ROLE_COLOURS for name, part in getattr(config, role)]
    labels = []
    for name, patch in config.patch:
        users = [(role, user) for role, user, part in parts if name in (part.patch or ())]
        text = "\n".join([name, ", ".join(f"{role} {user}" for role, user in users) or "shorted"])
        colour = _ROLE_COLOURS[users[0][0]] if users else "0.4"
        labels.append(((patch.start + patch.end) * 500, -1 if patch.side == "bottom" else 1, text, colour))
    for role, name, part in parts:
        if getattr(part, "at", None) is not None:
            sign = 1 if getattr(part, "side", None) == "top" else -1
            labels.append((part.at * 1e3, sign, f"{role} {name}\n{part.kind}", _ROLE_COLOURS[role]))
    return labels


def _draw_shapes(deflection: Axes, bending: Axes, config: Config, hertz: list[float]) -> None:
    shapes = mode_shapes(config, len(hertz))
    for index, frequency in enumerate(hertz):
        deflection.plot(shapes.x * 1e3, shapes.deflection[:, index], label=f"{frequency:.4g} Hz")
        bending.plot(shapes.x * 1e3, shapes.bending[:, index])
    for _, patch in config.patch:
        bending.axvspan(patch.start * 1e3, patch.end * 1e3, color=SECOND, alpha=0.15, linewidth=0)
    for role in ("sensor", "actuator"):
        for _, part in getattr(config, role):
            if part.at is not None:
                panel = bending if part.kind == "strain" else deflection
                panel.axvline(part.at * 1e3, color=_ROLE_COLOURS[role], linestyle=":", clip_on=False)
    deflection.set_title("Deflection: put lasers, accelerometers and forces where it is large", size="small")
    bending.set_title("Moment ÷ bare rigidity: put patches and strain gauges where it is large", size="small")
    deflection.set_ylim(-1.1, 1.4)
    deflection.legend(loc="upper left", ncols=_MOST_SHAPES, fontsize="x-small", columnspacing=1, handlelength=1.2)
    for panel in (deflection, bending):
        panel.axhline(0, color="0.5", linewidth=0.6)


def _draw_reach(panel: Axes, reach: dict[str, list[float]], hertz: list[float], on_a_beam: bool) -> None:
    values = np.array(list(reach.values())).reshape(len(reach), len(hertz))
    if reach:
        panel.imshow(np.abs(values), cmap="Blues", vmin=0, vmax=1.25, aspect="auto")
    shown = range(0, len(hertz), -(-len(hertz) // _MOST_LABELLED))
    panel.set_xticks(shown, [f"mode {index + 1}\n{hertz[index]:.4g} Hz" for index in shown], size="small")
    panel.set_yticks(range(len(reach)), list(reach), size="small")
    best = "at the best place on the beam" if on_a_beam else "for the mode that the part reaches best"
    panel.set_title(f"How well each part reaches each mode: ±100% {best}, and 0% at a node", size="small")
    for (row, column), value in np.ndenumerate(values if len(hertz) <= _MOST_LABELLED else ()):
        colour = "white" if abs(value) > 0.7 else "black"
        panel.text(column, row, f"{round(100 * value)}%", ha="center", va="center", size="small", color=colour)
