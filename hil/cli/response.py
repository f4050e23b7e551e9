"""give the frequency response from an actuator or a load to a signal, and draw its Bode plot"""

from argparse import ArgumentParser, Namespace
from typing import Any

from hil.cli import options
from hil.cli.result import Result, columns
from hil.errors import InputError

_MOST_PEAKS = 12


def add_arguments(parser: ArgumentParser) -> None:
    options.add_config(parser)
    parser.add_argument("--source", metavar="S", help="an actuator's name, tip-force, tip-moment or base-acceleration")
    parser.add_argument("--signal", metavar="COLUMN", help="a column of the trace, such as reading_laser")
    parser.add_argument("--frequencies", metavar="F,F,…", help="in Hz (default: a range that covers five modes)")
    parser.add_argument("--closed-loop", action="store_true", help="close the loop with the config's controller")
    options.add_plot(parser, "the magnitude and the phase")


def run(arguments: Namespace) -> Result:
    from hil.analysis.frequency_response import frequency_response

    config = options.load(arguments)
    hertz = None if arguments.frequencies is None else _frequencies(arguments.frequencies)
    data = frequency_response(config, arguments.source, arguments.signal, hertz, arguments.closed_loop)
    title = f"{data['signal']} per {'volt on ' * (data['source_unit'] == 'V')}{data['source']}"
    title += ", in the sampled closed loop" if data["closed_loop"] else ""
    unit = f"{data['signal_unit'] or 'reading'} per {data['source_unit']}"
    rows = list(zip(data["frequencies_hz"], data["magnitude"], data["phase_deg"], strict=True))
    lines = [title if hertz else f"{title}: the lowest frequency, and the peaks"]
    lines.append(columns(("Hz", unit, "phase (°)"), rows if hertz else [rows[0], *_peaks(rows)]))
    if data["ignored"]:
        lines.append(f"Taken as ideal: {', '.join(data['ignored'])}.")
    lines += [f"warning: {warning}" for warning in data["warnings"]]
    if arguments.plot:
        from hil.plots.response import plot_response

        plot_response(data, title, unit, arguments.plot, joined=not hertz)
    elif not (hertz or arguments.json):
        lines.append("Add --plot for the Bode plot, or --json for every point.")
    return Result(data, "\n".join(lines))


def _frequencies(text: str) -> list[float]:
    from hil.config.units import to_si

    found = []
    for word in text.strip(", []").split(","):
        try:
            found.append(float(word))
        except ValueError:
            try:
                found.append(to_si(word.strip(), "Hz"))
            except ValueError:
                raise InputError(
                    f"--frequencies has {word.strip()!r:.40}; give numbers in Hz with commas between them, as in 8.2,51"
                ) from None
    return found


def _peaks(rows: list[Any]) -> list[Any]:
    triples = zip(rows, rows[1:], rows[2:], strict=False)
    return [row for before, row, after in triples if before[1] * (1 + 1e-9) < row[1] >= after[1]][:_MOST_PEAKS]
