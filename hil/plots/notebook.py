"""How a config, a verdict and a run show themselves in a notebook."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from hil.config.beam import Beam
from hil.config.chain import Actuator, Sensor
from hil.config.controller import CHANNELS, Channel
from hil.config.feedback import Block
from hil.config.patch import Patch, Shunt
from hil.config.readings import reading_unit
from hil.config.run import Loop
from hil.config.schema import Config
from hil.config.wiring import channel_names
from hil.control.verdict import Verification
from hil.control.verdict_text import conclusion, sections
from hil.errors import HilError
from hil.plant.modes import modes_of
from hil.plant.placement import channels_of
from hil.plots.inline import html_block, html_figure, html_paragraph, html_table
from hil.plots.run import run_figure
from hil.plots.verdict import poles_figure
from hil.telemetry.summary import summary_parts
from hil.telemetry.trace import Trace
from hil.text import counted

_SHOWN_MODES = 3
_MOST_LINES = 8
_QUICK_ELEMENTS = 500  # the modes of a finer mesh take seconds, which is too long for showing a value
_CHAIN_PARTS = {"adc": "ADC", "dac": "DAC", "bandwidth_hz": "bandwidth", "leakage_time": "leakage"}


def run_html(trace: Trace, summary: dict[str, Any], units: Mapping[str, str]) -> str:
    """Return a run's summary and its plot."""
    rows = len(trace["time"])
    if summary:
        heading, facts, notes = summary_parts(summary)
        facts += [("warning", warning) for warning in summary["warnings"]]
        facts += [("error", summary["error"])] if summary.get("error") else []
        pieces = [html_paragraph(heading, bold=True), html_table(facts), *map(html_paragraph, notes)]
    else:
        pieces = [html_paragraph(f"A run of {counted(rows, 'row')}, with no summary", bold=True)]
    if rows > 1:
        figure = run_figure(trace, "", units=units)
        pieces.append(html_figure(figure, "The run's motion, readings, voltages and energy over time"))
    return html_block(*pieces)


def verification_html(verification: Verification) -> str:
    """Return a verdict in words, and for a loop also the plot of its poles."""
    pieces = [html_paragraph(conclusion(verification), bold=True)]
    for heading, rows in sections(verification):
        pieces += [html_paragraph(heading), html_table(rows)]
    if verification.loop and verification.loop.poles is not None:
        pieces.append(html_figure(poles_figure(verification), "The growth rate and the frequency of the loop's poles"))
    return html_block(*pieces)


def config_html(config: Config) -> str:
    """Return a short table of a rig. The config may lack any table, even its beam or its loop."""
    rows = {
        "modes" if config.modes else "beam": _plant(config),
        "frequencies": _frequencies(config),
        "patches": [f"{name}: {_patch(patch)}" for name, patch in config.patch],
        **_channels(config),
        "shunts": [f"{name}: {_shunt(shunt)}" for name, shunt in config.shunt],
        "disturbances": [
            f"{one.kind} of {one.actuator or one.target} at {one.start:g} s" for one in config.disturbances
        ],
        "moves": [f"from {start:g} to {end:g} s" for start, end in config.trajectory.spans],
        "loop": [_loop(config.loop) if config.loop else "none"],
        "controller": _controllers(config) or ["none"],
    }
    return html_block(html_table((label, _shortened(lines)) for label, lines in rows.items() if lines))


def _shortened(lines: list[str]) -> str:
    if len(lines) > _MOST_LINES + 1:
        lines = [*lines[:_MOST_LINES], f"and {len(lines) - _MOST_LINES} more"]
    return "\n".join(lines)


def _plant(config: Config) -> list[str]:
    if config.modes:
        return [f"a table of {counted(len(config.modes), 'mode')}"]
    return [_beam(config.beam, config.tip.mass) if config.beam else "none"]


def _beam(beam: Beam, tip_mass: float) -> str:
    parts = [f"{beam.length:g} m long", counted(beam.elements, "element")]
    if beam.layers:
        materials = " and ".join(dict.fromkeys(layer.material for layer in beam.layers if layer.material))
        parts.append(counted(len(beam.layers), "layer") + (f" with {materials}" if materials else ""))
    if tip_mass:
        parts.append(f"a tip mass of {tip_mass:g} kg")
    return ", ".join(parts)


def _is_quick_to_solve(config: Config) -> bool:
    return bool(config.modes or (config.beam and config.beam.elements <= _QUICK_ELEMENTS))


def _frequencies(config: Config) -> list[str]:
    if not _is_quick_to_solve(config):
        return ["not computed for so fine a mesh; call hil.frequencies_hz"] if config.beam else []
    try:
        hertz = modes_of(config).frequencies / (2 * math.pi)
    except HilError as error:
        return [str(error)]
    shown = ", ".join(f"{float(f'{value:.4g}'):g}" for value in hertz[:_SHOWN_MODES])
    return [f"{shown} Hz" + (f", the lowest of {len(hertz)}" if len(hertz) > _SHOWN_MODES else "")]


def _channels(config: Config) -> dict[str, list[str]]:
    """Return the rows for the sensors and the actuators. A config with no plant has only those that it lists."""
    has_plant = config.beam or config.modes
    sensors = channel_names(config, "sensor") if has_plant else config.sensor.names
    actuators = channel_names(config, "actuator") if has_plant else config.actuator.names
    dead_sensors, dead_actuators = _without_gain(config)
    return {
        "sensors": [f"{name}: {_sensor(config, name, name in dead_sensors)}" for name in sensors] or ["none"],
        "actuators": [f"{name}: {_actuator(config, name, name in dead_actuators)}" for name in actuators] or ["none"],
    }


def _without_gain(config: Config) -> tuple[set[str], set[str]]:
    """Return the names of the sensors and of the actuators whose gain is 0, such as those with no wired layer."""
    if _is_quick_to_solve(config):
        with suppress(HilError):
            found = channels_of(config)
            return {one.name for one in found.sensors if not one.gain}, {a.name for a in found.actuators if not a.gain}
    return set(), set()


def _sensor(config: Config, name: str, is_dead: bool) -> str:
    sensor = config.sensor.entry(name)
    kind = sensor.kind or ("charge" if name in CHANNELS else "displacement")
    measured = f"charge from the tip's {name}" if name in CHANNELS else kind + _place(sensor)
    unit = reading_unit(kind, sensor.gain, sensor.unit)
    return "not connected" if is_dead else measured + (f", in {unit}" if unit else "") + _chain(sensor)


def _actuator(config: Config, name: str, is_dead: bool) -> str:
    actuator = config.actuator.entry(name)
    if name in CHANNELS:
        load = "moment at the tip" if name == "angle" else "force at the tip"
    else:
        load = "modal force" if config.modes else ("voltage" if actuator.patch else "force") + _place(actuator)
    return "not connected" if is_dead else load + _chain(actuator)


def _place(part: Sensor | Actuator) -> str:
    if part.patch:
        return f" on {' and '.join(part.patch)}"
    return "" if part.at is None else f" at {part.at:g} m"


def _chain(part: Sensor | Actuator) -> str:
    given = [_CHAIN_PARTS.get(key, key.replace("_", " ")) for key in part.linear + part.nonlinear if getattr(part, key)]
    return f" ({', '.join(given)})" if given else ""


def _patch(patch: Patch) -> str:
    return f"{'both sides' if patch.side == 'both' else patch.side}, from {patch.start:g} to {patch.end:g} m"


def _shunt(shunt: Shunt) -> str:
    values = [f"{value:g} {unit}" for value, unit in ((shunt.resistance, "Ω"), (shunt.inductance, "H")) if value]
    return f"{' and '.join(values)} across {' and '.join(shunt.patch or [f'the {shunt.channel} channel'])}"


def _loop(loop: Loop) -> str:
    delay = f"a delay of {counted(loop.delay_ticks, 'tick')}" if loop.delay_ticks else "no delay"
    return f"{1 / loop.time_step:g} Hz, {loop.coupling} coupling, {delay}, {loop.integrator} integrator"


def _controllers(config: Config) -> list[str]:
    """Return a line for each part of the config's controller."""
    laws = [f"{name}: {_law(channel)}" for name, channel in config.controller.driven.items()]
    return laws + [f"{name}: {_block(block)}" for name, block in config.feedback]


def _block(block: Block) -> str:
    rate = f"at {1 / block.time_step:g} Hz" if block.time_step else "continuous"
    return f"{block.form}, from {', '.join(block.sensors)} to {', '.join(block.actuators)}, {rate}"


def _law(channel: Channel) -> str:
    order = len(channel.fraction()[1]) - 1 if channel.denominator else len(channel.A or ())
    return f"G(s) of order {order}" + (f", and k = {channel.k:g}" if channel.k else "")
