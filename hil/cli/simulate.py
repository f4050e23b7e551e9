"""run the closed loop in one process, at full speed"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from hil.cli import options
from hil.cli.result import Result, warn
from hil.host.signals import stop_on_signals


def add_arguments(parser: ArgumentParser) -> None:
    options.add_config(parser)
    parser.add_argument("--duration", type=float, required=True, metavar="S", help="simulated seconds")
    options.add_outputs(parser)
    options.add_allow_unverified(parser)


def run(arguments: Namespace) -> Result:
    with stop_on_signals() as stop:
        config = options.load_to_run(arguments)

        from hil.cli.outputs import Outputs
        from hil.cli.progress import progress_bar
        from hil.host.stopwatch import timed
        from hil.simulation.offline import Simulation
        from hil.telemetry.payloads import ending, run_info

        outputs = Outputs(arguments, Path(arguments.config).stem)
        simulation = Simulation(config, arguments.duration, outputs.add, arguments.allow_unverified, outputs.replayable)
        warn(*simulation.warnings)
        rig = simulation.rig
        outputs.begin(run_info(config, outputs.title, rig.layout))
        outputs.record(*simulation.opening())
        with progress_bar("ticks", simulation.ticks) as progress:
            summary = timed(simulation.run, stop, progress)
        outputs.record(*ending(summary, rig.time_step))
        return outputs.result(summary, outputs.trace(rig.columns))
