"""run the config's controller in software, and answer a plant over ZeroMQ"""

from argparse import ArgumentParser, Namespace

from hil.cli import access, options
from hil.cli.result import Result, note
from hil.host.signals import stop_on_signals


def add_arguments(parser: ArgumentParser) -> None:
    options.add_config(parser)
    options.add_endpoint(parser, "where the plant listens")
    access.add_client_auth(parser)
    options.add_link(parser)
    options.add_realtime(parser)
    options.add_allow_unverified(parser)
    options.add_stay(parser)


def run(arguments: Namespace) -> Result:
    with stop_on_signals() as stop:
        config = options.load(arguments)

        from hil.clients.launch import ControllerOptions, run_software_controller

        controller_options = ControllerOptions(
            endpoint=arguments.endpoint,
            allow_unverified=arguments.allow_unverified,
            stay=arguments.stay,
            realtime=options.realtime(arguments),
            link=arguments.link,
            client_auth=access.client_auth(arguments),
        )
        summary = run_software_controller(config, controller_options, stop, note)
    text = "Answered {answers} ticks; {skipped_ticks} never arrived.".format(**summary)
    return Result(summary, text, int(summary["stop_reason"] == "tripped"))
