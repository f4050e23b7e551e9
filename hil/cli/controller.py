"""be the software controller for a plant across ZeroMQ"""

import threading
from argparse import ArgumentParser, Namespace

from hil.cli import options
from hil.cli.result import Result, note
from hil.runtime.signals import stop_on_signals


def add_arguments(parser: ArgumentParser) -> None:
    options.add_config(parser)
    options.add_endpoint(parser, "where the plant listens")
    options.add_link(parser)
    options.add_claim(parser)
    options.add_allow_unverified(parser)
    options.add_stay(parser)


def run(arguments: Namespace) -> Result:
    with stop_on_signals(threading.Event()) as stop:
        config = options.load(arguments)

        from hil.runtime.launch import ControllerTerms, control_plant

        claim = options.claim(arguments)
        terms = ControllerTerms(arguments.endpoint, arguments.allow_unverified, arguments.stay, claim, arguments.link)
        summary = control_plant(config, terms, stop, note)
    text = "Answered {answers} ticks; {skipped_ticks} never arrived.".format(**summary)
    return Result(summary, text, int(summary["stop_reason"] == "tripped"))
