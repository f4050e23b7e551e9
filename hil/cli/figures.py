"""redraw the paper's three figures: the spectrum, the deflection u(t, x), and the decay of the energy"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from hil.cli import options
from hil.cli.result import Result
from hil.errors import InputError

_NAMES = ("spectrum", "deflection", "energy")
_PAPERS_TICKS = 5000
_LONGER = 20


def add_arguments(parser: ArgumentParser) -> None:
    options.add_config(parser, default="paper")
    parser.add_argument(
        "--duration", type=float, metavar="S", help=f"simulated seconds (default: {_PAPERS_TICKS} ticks)"
    )
    parser.add_argument("--folder", type=Path, default=Path(), metavar="DIR", help="for the files (default: here)")


def run(arguments: Namespace) -> Result:
    from hil.analysis.modal_report import closed_loop_report
    from hil.config.schema import require_loop
    from hil.plots.modes import plot_spectrum
    from hil.plots.motion import plot_deflection, plot_energy
    from hil.simulation.studies.motion import record_motion
    from hil.telemetry.files import check_plot

    config = options.load(arguments)
    loop = require_loop(config)
    duration = _PAPERS_TICKS * loop.time_step if arguments.duration is None else arguments.duration
    if not loop.ticks_in(duration):
        raise InputError(f"the duration is {duration:g} s, which is less than a tick; give a longer --duration")
    try:
        arguments.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{arguments.folder}: it cannot be used as a folder: {error.strerror}") from None
    paths = {name: arguments.folder / f"hil-{name}.png" for name in _NAMES}
    for path in paths.values():
        check_plot(path)
    motion = record_motion(config, duration, _LONGER)
    plot_spectrum(closed_loop_report(config, None), paths["spectrum"])
    plot_deflection(motion, paths["deflection"])
    plot_energy(motion, paths["energy"])
    return Result({name: str(path) for name, path in paths.items()}, "\n".join(f"Wrote {p}" for p in paths.values()))
