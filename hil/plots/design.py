"""Plot a design: the rig before and after, and the designed loop's Nyquist curve."""

from typing import Any

from matplotlib.figure import Figure

from hil.analysis.classical_margins import classical_margins
from hil.analysis.linear_loop import LinearLoop
from hil.analysis.margins import analysing
from hil.config.schema import Config, controller_of
from hil.plots.colours import MAIN, MUTED, SECOND, THIRD
from hil.plots.inline import html_block, html_figure, html_paragraph, html_table
from hil.plots.margins import draw_nyquist
from hil.plots.style import new_figure
from hil.tuning.comparison import behaviours
from hil.tuning.design import Tuned
from hil.tuning.text import design_parts

_COLOURS = {"no control": MUTED, "before": SECOND}


def design_figure(given: Config, tuned: Tuned) -> Figure:
    """Draw the response, the Nyquist curve and a ring-down, all for the config's own values."""
    problem = tuned.problem
    sensor, actuator = problem.sensors[0], problem.actuators[0]
    unit, column = sensor.unit or "reading", f"{sensor.prefix}_{sensor.name}"
    figure, (response, nyquist, motion, voltage) = new_figure(design_parts(tuned)[0], 2, 2, row_height=3.5)
    for behaviour in behaviours(given, tuned):
        style: dict[str, Any] = {
            "color": _COLOURS.get(behaviour.label, MAIN),
            "label": behaviour.label,
            "linewidth": 1.2,
        }
        time = behaviour.trace["time"]
        response.loglog(behaviour.hertz, behaviour.magnitude, **style)
        motion.plot(time, behaviour.trace[column], **style)
        if behaviour.label != "no control":
            voltage.plot(time, behaviour.trace[f"voltage_{actuator.name}"], drawstyle="steps-pre", **style)
    for index, other in enumerate(problem.actuators[1:]):  # `behaviour` is the last one, which is the design's
        label = f"{behaviour.label}: the other actuators" if index == 0 else None
        voltage.plot(
            time, behaviour.trace[f"voltage_{other.name}"], drawstyle="steps-pre", color=THIRD, lw=0.8, label=label
        )
    voltage.legend(loc="upper right", fontsize="small")
    response.set(
        xlabel="frequency (Hz)",
        ylabel=f"{column} ({unit} per V)",
        title=f"response to a voltage added at {actuator.name}",
    )
    motion.set(xlabel="time (s)", ylabel=f"{column} ({unit})", title="ring-down, with the real signal chain")
    voltage.set(xlabel="time (s)", ylabel=f"voltage_{actuator.name} (V)", title="voltage in that ring-down")
    response.legend(loc="lower left", fontsize="small")
    with analysing():
        loop = LinearLoop(problem.hardware, controller_of(tuned.config))
        draw_nyquist(nyquist, classical_margins(loop, problem.hardware.loop.delay_ticks))
    nyquist.set_title("the designed loop")
    return figure


def design_html(given: Config, tuned: Tuned, warnings: list[str]) -> str:
    """Return a design's figures and its plot, for a notebook."""
    heading, rows = design_parts(tuned)
    table = html_table([*rows, *(("warning", warning) for warning in warnings)])
    image = html_figure(design_figure(given, tuned), "The rig's response and ring-down, before and after the design")
    return html_block(html_paragraph(heading, bold=True), table, image)
