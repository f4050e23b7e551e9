"""tune an SPR, PPF, IRC or LQG controller for the sampled loop, verify it, and write it into a copy of the config"""

import time
from argparse import ArgumentParser, Namespace
from pathlib import Path

from hil.cli import options
from hil.cli.result import Result, note
from hil.errors import HilError, InputError
from hil.text import table


def add_arguments(parser: ArgumentParser) -> None:
    options.add_config(parser)
    parser.add_argument("--kind", type=str.lower, required=True, metavar="K", help="spr, ppf, irc or lqg")
    parser.add_argument("--modes", default="1", metavar="N,N,…", help="the modes to damp, counted from 1 (default 1)")
    parser.add_argument(
        "--vary",
        action="extend",
        nargs="+",
        default=[],
        metavar="KEY=SPREAD",
        help="be robust to a key: within 10%% either way, or from 1..3",
    )
    parser.add_argument(
        "--modulus-margin",
        type=float,
        default=0.5,
        metavar="M",
        help="the least distance of the loop gain from −1 (default 0.5)",
    )
    parser.add_argument(
        "--sensors", metavar="NAME,…", help="the sensors to read (default: the best one, or all for lqg)"
    )
    parser.add_argument("--actuators", metavar="NAME,…", help="the actuators to drive (default: as for --sensors)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the seed of the search (default 0)")
    parser.add_argument("--output", type=Path, required=True, metavar="FILE", help="the .toml file to write")
    parser.add_argument("--overwrite", action="store_true", help="replace that file if it exists")
    parser.add_argument(
        "--plot",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="where to draw the rig before and after (default: beside the output, as NAME-design.png)",
    )


def run(arguments: Namespace) -> Result:
    from hil.config.files import parse_settings
    from hil.config.spread import split_setting
    from hil.config.writing import save_edited
    from hil.host.files import check_writable
    from hil.host.progress import stage_bars
    from hil.telemetry.files import check_plot
    from hil.tuning.comparison import all_warnings
    from hil.tuning.design import tune
    from hil.tuning.problem import pose
    from hil.tuning.text import design_parts

    config = options.load(arguments)
    check_writable(arguments.output, (".toml",), arguments.overwrite)
    plot = arguments.plot or arguments.output.with_name(f"{arguments.output.stem}-design.png")
    check_plot(plot)
    vary = dict(split_setting("--vary", text) for text in arguments.vary)
    if len(vary) < len(arguments.vary):
        raise InputError("a key varies twice; give each key in only one --vary")
    names = [text and _words(text) for text in (arguments.sensors, arguments.actuators)]
    began = time.monotonic()
    try:
        problem = pose(config, arguments.kind, _modes(arguments.modes), vary, arguments.modulus_margin, *names)
        with stage_bars(note) as progress:
            tuned = tune(problem, arguments.seed, progress)
    except HilError as error:
        raise error if isinstance(error, InputError) else type(error)(f"{error}\nnothing was written") from None
    seconds = time.monotonic() - began
    note("simulating and drawing the result")
    warnings = all_warnings(tuned)
    settings = {key: value for key, value in parse_settings(arguments.set).items() if key not in tuned.overrides}
    save_edited(arguments.config, settings | tuned.overrides, arguments.output, arguments.overwrite)

    from hil.plots.design import design_figure
    from hil.plots.style import save_figure

    save_figure(design_figure(config, tuned), plot)
    heading, rows = design_parts(tuned)
    lines = [f"{heading}, designed in {seconds:.1f} s", table(rows), *(f"warning: {warning}" for warning in warnings)]
    lines.append(f"Wrote {arguments.output}, and drew {plot}.")
    data = {**tuned.report, "warnings": warnings, "wall_s": seconds, "output": str(arguments.output), "plot": str(plot)}
    return Result(data, "\n".join(lines))


def _words(text: str) -> list[str]:
    return text.strip("[] ").replace(",", " ").split()


def _modes(text: str) -> list[int]:
    words = _words(text)
    if not all(word.isdecimal() and len(word) < 10 for word in words):
        raise InputError(f"--modes is {text!r:.40}; give whole numbers with commas between them, as in 1,2")
    return [int(word) for word in words]
