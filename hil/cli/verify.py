"""prove the controller strictly positive real or its loop stable, or say why it is not"""

from argparse import ArgumentParser, Namespace

from hil.cli import options
from hil.cli.result import Result
from hil.telemetry.summary import SAMPLING_CAVEAT
from hil.text import table


def add_arguments(parser: ArgumentParser) -> None:
    options.add_config(parser)
    options.add_plot(parser, "the Nyquist curve and Re G, or with [feedback] the loop's poles,")


def run(arguments: Namespace) -> Result:
    from hil.analysis.hardware import hardware_of
    from hil.analysis.margins import integrator_warnings
    from hil.analysis.verification import verify_config
    from hil.config.schema import require_controller
    from hil.control.verdict_text import conclusion, sections

    config = options.load(arguments)
    controller = require_controller(config)
    verification = verify_config(config)
    lines = [f"{heading}\n{table(rows)}" for heading, rows in sections(verification)]
    lines.append(conclusion(verification))
    if verification.proof == "spr" and config.loop and config.loop.coupling == "sampled":
        lines.append(SAMPLING_CAVEAT)
    if (loop := verification.loop) and loop.stable is not None:
        lines += [f"warning: {text}" for text in integrator_warnings(hardware_of(config), controller, loop.stable)]
    if arguments.plot:
        from hil.plots.verdict import plot_verdict

        plot_verdict(config, verification, arguments.plot)
    return Result(verification.to_dict(), "\n".join(lines), 0 if verification.passed else 1)
