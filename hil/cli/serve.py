"""run the plant, in real time or in lockstep, for a controller that connects over ZeroMQ"""

import threading
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hil import defaults
from hil.cli import access, options
from hil.cli.result import Result
from hil.host.signals import stop_on_signals

if TYPE_CHECKING:
    from hil.cli.outputs import Outputs
    from hil.config.schema import Config
    from hil.link.transport.base import Link
    from hil.server.launch import Plant
    from hil.telemetry.trace import Trace


def add_arguments(parser: ArgumentParser) -> None:
    options.add_config(parser)
    options.add_endpoint(parser, "where to listen")
    parser.add_argument("--duration", type=float, metavar="S", help="simulated seconds (default: until stopped)")
    options.add_own_sockets(parser)
    access.add_server_auth(parser)
    options.add_outputs(parser)
    options.add_pacing(parser)
    options.add_link(parser, defaults.PLANT_LINKS)
    options.add_realtime(parser)
    trust = parser.add_mutually_exclusive_group()
    trust.add_argument("--allow-unverified", action="store_true", help="admit a declared model that is not proved")
    trust.add_argument("--require-verified", action="store_true", help="refuse a controller that declares no model")
    parser.add_argument(
        "--require-controller", action="store_true", help="end with status 1 if the controller was lost or fell silent"
    )


def run(arguments: Namespace) -> Result:
    with stop_on_signals() as stop:
        config = options.load_to_run(arguments)

        from hil.cli.outputs import Outputs
        from hil.link.transport.choice import plant_link

        outputs = Outputs(arguments, Path(arguments.config).stem)
        with plant_link(arguments.link, arguments.endpoint, access.server_auth(arguments)) as link:
            summary, trace = serve(arguments, config, link, outputs, stop)
        return outputs.result(summary, trace)


def serve(
    arguments: Namespace,
    config: "Config",
    link: "Link",
    outputs: "Outputs",
    stop: threading.Event,
    before: Callable[["Plant"], None] | None = None,
) -> tuple[dict[str, Any], "Trace"]:
    """Run the plant while showing a status line. Return the summary and the trace.

    `before` is called when the plant is ready to run. If it raises, no output file has been touched.
    """
    from hil.cli.progress import print_above_status, status_line
    from hil.host.queue_logger import QueueLogger
    from hil.server.launch import PlantOptions, start_plant

    plant_options = PlantOptions(
        duration=arguments.duration,
        lockstep=arguments.lockstep,
        allow_unverified=arguments.allow_unverified,
        require_verified=arguments.require_verified,
        realtime=options.realtime(arguments),
        name=outputs.title,
        commands=None if arguments.commands == "off" else arguments.commands or defaults.COMMANDS,
        or_any_port=not arguments.commands,
        server_auth=access.server_auth(arguments),
        require_controller=getattr(arguments, "require_controller", False),
    )
    with (
        QueueLogger(print_above_status) as reporter,
        start_plant(config, plant_options, link, outputs.sinks(arguments.telemetry), stop, reporter.log) as plant,
    ):
        outputs.units = plant.service.rig.layout.units
        if before:
            before(plant)
        with status_line(reporter, plant.service, plant.service.ticks):
            summary = plant.run()
    return summary, outputs.trace(plant.service.rig.columns)
