"""take the plant's place, and measure whichever controller or board connects"""

from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from typing import TYPE_CHECKING

from hil.cli import access, options
from hil.cli.result import Result, note
from hil.errors import HilError, InputError
from hil.host.signals import stop_on_signals
from hil.text import table

if TYPE_CHECKING:
    from hil.analysis.excitation import ProbeRecording
    from hil.analysis.measurement import ChannelMeasurement
    from hil.config.schema import Config
    from hil.control.interface import PlantInterface

_MOST_BANDS_SHOWN = 4


def add_arguments(parser: ArgumentParser) -> None:
    options.add_config(parser)
    options.add_endpoint(parser, "where to listen")
    access.add_server_auth(parser)
    options.add_board(parser)
    parser.add_argument(
        "--period", type=int, default=2048, metavar="N", help="ticks in a cycle of the lowest frequency (default 2048)"
    )
    parser.add_argument("--amplitude", type=float, default=1.0, metavar="X", help="multiply the test signal by X")
    parser.add_argument(
        "--tolerance", type=float, default=0.01, metavar="X", help="the relative error that is a fault (default 0.01)"
    )
    parser.add_argument("--timeout", type=float, metavar="S", help="give up after this much silence (default 3)")
    options.add_plot(parser, "the measured, fitted and configured responses")
    parser.set_defaults(lockstep=True, allow_unverified=True)


def run(arguments: Namespace) -> Result:
    from hil.analysis.measurement import frequencies_hz, measure_channel
    from hil.analysis.probe_findings import Settings, findings
    from hil.config.controller import CHANNELS
    from hil.config.schema import refuse_feedback, require_loop
    from hil.control.interface import PlantInterface
    from hil.diagnostics.probe import require_papers_channel
    from hil.plant.placement import channels_of

    for flag in ("amplitude", "tolerance"):
        if not 0 < getattr(arguments, flag) <= 1e9:
            raise InputError(f"--{flag} is {getattr(arguments, flag):g}; it must be positive, and at most 1e9")
    if arguments.board and (arguments.key or arguments.allow):
        raise InputError("--board starts its own bridge, which has no keys; leave out --key and --allow")
    config = options.load(arguments)
    loop = require_loop(config)
    refuse_feedback(config, "hil probe")
    driven = config.controller.driven
    plant = PlantInterface.of(loop, channels_of(config))
    require_papers_channel(plant)
    recording = _record(arguments, config, plant)
    channels = {}
    for index in recording.volts:
        name = CHANNELS[index]
        if found := measure_channel(recording, index, plant, loop.delay_ticks, driven.get(name), arguments.tolerance):
            channels[name] = found
    settings = Settings(amplitude=arguments.amplitude, period=arguments.period, tolerance=arguments.tolerance)
    report = findings(channels, bool(driven), settings)
    passed = not (report.faults or report.open_questions)

    hertz = frequencies_hz(recording, plant)
    scope = f"a measurement at {len(hertz)} frequencies from {hertz[0]:.3g} to {hertz[-1]:.3g} Hz"
    lines = [f"{name}\n{table(_rows(found))}" for name, found in channels.items()]
    lines += [f"FAULT: {fault}" for fault in report.faults]
    lines += [f"CANNOT TELL: {warning}" for warning in report.open_questions]
    if report.advice:
        lines.append(report.advice)
    if passed:
        lines.append("No fault was found.")
    if others := [name for name in dict.fromkeys(plant.sensor_names + plant.actuator_names) if name not in CHANNELS]:
        lines.append(f"These channels were not measured: {', '.join(others)}.")
    lines.append(f"This is {scope}, at one amplitude. It proves nothing beyond or between them.")
    if arguments.plot:
        from hil.plots.probe import plot_probe

        outcome = "No fault in" if passed else "Faults in" if report.faults else "Cannot tell from"
        plot_probe(hertz, channels, f"{outcome} {scope}", arguments.plot)
    data = {
        "passed": passed,
        "faults": report.faults + report.open_questions,
        "doubts": report.open_questions,
        "advice": report.advice,
        "band_hz": [float(hertz[0]), float(hertz[-1])],
        "frequencies_hz": hertz.tolist(),
        "channels": {name: found.to_dict() for name, found in channels.items()},
    }
    return Result(data, "\n".join(lines), int(not passed))


def _record(arguments: Namespace, config: "Config", plant: "PlantInterface") -> "ProbeRecording":
    """Send the test signal to the first controller that is ready, and return its recorded answers."""
    from hil.analysis.excitation import multisine
    from hil.cli.boards import start_controller
    from hil.diagnostics.probe import FEWEST_PERIODS, Probe, peak_charges, require_visible_motion
    from hil.host.progress import progress_bar
    from hil.host.realtime import RealtimeSettings
    from hil.link.transport.keys import NO_SERVER_AUTH
    from hil.link.transport.libzmq import Router

    signal = multisine(arguments.period)
    peaks = arguments.amplitude * peak_charges(config, plant, signal)
    require_visible_motion(config, peaks, arguments.amplitude)
    bridge = None
    with stop_on_signals() as stop, ExitStack() as stack:
        if arguments.board:
            router = stack.enter_context(Router("tcp://127.0.0.1:*", NO_SERVER_AUTH))
            bridge = stack.enter_context(start_controller(arguments, config, router, RealtimeSettings(), stop))
        else:
            router = stack.enter_context(Router(arguments.endpoint, access.server_auth(arguments)))
        note(f"listening on {router.endpoint}, to measure the first controller that is ready")
        progress = stack.enter_context(progress_bar("ticks", FEWEST_PERIODS * arguments.period * int(sum(peaks > 0))))
        try:
            return Probe(config, plant, router, stop, note).record(signal, peaks, progress)
        except HilError as error:
            raise (bridge and bridge.failure) or error from None


def _rows(found: "ChannelMeasurement") -> list[tuple[str, str]]:
    quality = found.quality
    distortion = f"{quality.distortion:.2%}; noise {quality.noise:.2%}; offset {found.offset:.3g} V"
    delay = f"{1e3 * found.effective_delay_s:.4g} ms"
    if found.delay.known:
        delay += f", of which {found.delay.ticks} ticks are the controller's own"
    else:
        delay = f"at least {delay}; the controller's own delay is not known"
    report = found.judgement.report
    model = f"none, because {report.reason}"
    if found.fit_is_usable:
        model = f"order {found.fit.order}, within {found.fit_error:.2g}; {report.verdict}"
    rows = [
        ("effective delay", delay),
        ("cross-coupling", f"{found.cross_coupling:.2%}"),
        ("distortion", distortion),
        ("fitted model", model),
    ]
    if not quality.condition.is_linear:
        return rows  # the other rows describe a linear response, and this recording shows none

    bands = [f"{low:.3g} to {high:.3g} Hz" for low, high in found.passive_bands_hz]
    if len(bands) > _MOST_BANDS_SHOWN:
        bands[_MOST_BANDS_SHOWN:] = ["and more"]
    rows.insert(0, ("passive as sampled", ", ".join(bands) or "nowhere for certain"))
    if comparison := found.comparison:
        text = f"{comparison.gain_ratio:.4f} times its gain; at most {comparison.deviation:.2g} apart"
        if comparison.significant_deviation <= 0:
            text += ", which is within the uncertainty"
        rows.append(("against the config", text))
    return rows
