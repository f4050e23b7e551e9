"""prove the controller strictly positive real, or say why it is not"""

import math
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from hil.cli import options
from hil.cli.result import Result, table
from hil.cli.summary import SAMPLING_CAVEAT

if TYPE_CHECKING:
    from hil.control.verdict import ChannelReport


def add_arguments(parser: ArgumentParser) -> None:
    options.add_config(parser)
    options.add_plot(parser, "the Nyquist curve and Re G")


def run(arguments: Namespace) -> Result:
    from hil.config.schema import require_controller
    from hil.control.verdict import verify_controller

    config = options.load(arguments)
    controller = require_controller(config)
    verification = verify_controller(controller)
    lines = [f"controller.{name}: {r.verdict}\n{_details(r)}" for name, r in verification.channels.items()]
    lines.append("Verified." if verification.passed else "Not verified.")
    if verification.passed and config.loop and config.loop.coupling == "sampled":
        lines.append(SAMPLING_CAVEAT)
    if arguments.plot:
        from hil.plots.verdict import plot_verdict

        plot_verdict(controller, verification, arguments.plot)
    return Result(verification.to_dict(), "\n".join(lines), 0 if verification.passed else 1)


def _details(report: "ChannelReport") -> str:
    rows = [("why", report.reason)]
    if report.min_real_part is not None:
        hertz = report.worst_frequency_hz or 0.0
        where = f"at {hertz:.6g} Hz" if math.isfinite(hertz) else "as the frequency tends to infinity"
        rows.append(("margin", f"min Re G = {report.min_real_part:.6g} {where}"))
    rows.append(("stiffness", f"k = {report.k:g}" + (", which is negative and not passive" if report.k < 0 else "")))
    rows.append(
        ("paper", f"its condition Re G ≥ d > 0 with k > 0 {'holds' if report.paper_condition else 'does not hold'}")
    )
    if certificate := report.certificate:
        order = len(certificate.b)
        numbers = f"ε = {certificate.epsilon:.4g}, δ = {certificate.delta:.4g}"
        rows.append(("certificate", f"P is {order}×{order}, {numbers}; rechecked by its eigenvalues; --json prints it"))
    return table(rows)
