"""list the beam's undamped natural frequencies, or the closed loop's eigenvalues"""

import math
from argparse import ArgumentParser, Namespace
from typing import Any

from hil.cli import options
from hil.cli.result import Result, columns


def add_arguments(parser: ArgumentParser) -> None:
    options.add_config(parser)
    parser.add_argument("--count", type=int, metavar="N", help="how many (default 10; up to 20 eigenvalues)")
    parser.add_argument(
        "--closed-loop", action="store_true", help="list the eigenvalues with the continuous controller"
    )
    options.add_plot(parser, "the mode shapes, and the spectrum with --closed-loop,")


def run(arguments: Namespace) -> Result:
    from hil.analysis.modal_report import closed_loop_report, open_loop_report

    config = options.load(arguments)
    data = open_loop_report(config, arguments.count)
    if arguments.closed_loop:
        data |= closed_loop_report(config, arguments.count)
    if arguments.plot:
        from hil.plots.modes import plot_modes

        plot_modes(config, data, arguments.plot)
    return Result(data, _spectrum(data) if arguments.closed_loop else _frequencies(data))


def _frequencies(data: dict[str, Any]) -> str:
    modes = enumerate(zip(data["frequencies_hz"], data["damping_ratios"], strict=True), 1)
    rows = [(number, hertz, 2 * math.pi * hertz, f"{ratio:.4g}") for number, (hertz, ratio) in modes]
    return columns(("mode", "Hz", "rad/s", "damping ratio"), rows, digits=9)


def _spectrum(data: dict[str, Any]) -> str:
    rows = [
        (
            real,
            imaginary,
            f"{imaginary / 2 / math.pi:.6g}",
            f"{-real / (math.hypot(real, imaginary) or 1) + 0.0:.3g}",
            formula,
        )
        for (real, imaginary), formula in zip(data["eigenvalues"], data["asymptotic_imaginary_parts"], strict=True)
    ]
    lines = [columns(("Re λ (1/s)", "Im λ (rad/s)", "Hz", "damping ratio", "formula's Im λ"), rows, digits=9)]
    if formula := data["asymptote"]:
        lines.append("The paper's formula is λ = i·[((n − ½)π/{h:.6g})² + {constant:.6g}] + O(1/n).".format(**formula))
        if data["damped"]:
            lines.append("The formula is for a beam with no damping of its own, but this beam is damped.")
        elif not data["growing_eigenvalue"] and any(
            real < -1e-9 * imaginary for real, imaginary in data["eigenvalues"]
        ):
            lines.append(
                "Re λ tends to 0, so the decay is not exponential: there is no rate at which every motion dies away."
            )
    else:
        lines.append(f"The paper's asymptotic formula does not apply: {data['why_no_asymptote']}.")
    if growing := data["growing_eigenvalue"]:
        lines.append("The loop is UNSTABLE: its worst eigenvalue is {:.6g} + {:.6g}i.".format(*growing))
    if hidden := data["hidden_eigenvalues"]:
        worst = max(real for real, _ in hidden)
        lines.append(f"{len(hidden)} controller poles, the worst at Re λ = {worst:.4g}, are hidden from the beam.")
    return "\n".join(lines)
