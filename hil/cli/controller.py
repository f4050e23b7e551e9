"""be the software controller for a plant across ZeroMQ"""

import threading
from argparse import ArgumentParser, Namespace

from hil.cli import access, options
from hil.cli.result import Result, note
from hil.host.signals import stop_on_signals


def add_arguments(parser: ArgumentParser) -> None:
    options.add_config(parser)
    options.add_endpoint(parser, "where the plant listens")
    access.add_pass(parser)
    options.add_link(parser)
    options.add_claim(parser)
    options.add_allow_unverified(parser)
    options.add_stay(parser)


def run(arguments: Namespace) -> Result:
    with stop_on_signals(threading.Event()) as stop:
        config = options.load(arguments)

        from hil.clients.launch import ControllerOptions, run_software_controller

        way = options.realtime(arguments), arguments.link, access.client_auth(arguments)
        terms = ControllerOptions(arguments.endpoint, arguments.allow_unverified, arguments.stay, *way)
        summary = run_software_controller(config, terms, stop, note)
    text = "Answered {answers} ticks; {skipped_ticks} never arrived.".format(**summary)
    return Result(summary, text, int(summary["stop_reason"] == "tripped"))
