"""show the planned moves, the voltages that they need, and how well feedforward alone follows them"""

from argparse import ArgumentParser, Namespace

from hil.cli import options
from hil.cli.result import Result, columns
from hil.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    options.add_config(parser)
    options.add_plot(parser, "the plan, its voltages and its error")


def run(arguments: Namespace) -> Result:
    from hil.config.controller import CHANNELS
    from hil.control.planner import plan_moves
    from hil.plant.piezo import gains
    from hil.simulation.studies.variants import feedforward_alone

    config = options.load(arguments)
    if not config.trajectory.waypoints:
        raise InputError(f"{arguments.config}: there is nothing to plan; add [[trajectory.waypoints]]")
    plan, trace = plan_moves(config, gains(config)[1]), feedforward_alone(config)
    errors = {name: float(abs(trace[f"tip_{name}"] - trace[f"planned_{name}"]).max()) for name in CHANNELS}
    headings = ("from (s)", "to (s)", "angle (rad)", "deflection (m)", "peak V, angle", "peak V, deflection")
    rows = [(move.start, move.end, move.tip_angle, move.tip_deflection, *move.peak_voltage) for move in plan.moves]
    lines = [columns(headings, rows, digits=4)]
    lines.append(
        "With no feedback and ideal electronics, the tip keeps within {angle:.2g} rad and {deflection:.2g} m "
        "of the plan.".format(**errors)
    )
    lines += [f"warning: {warning}" for warning in plan.warnings]
    if arguments.plot:
        from hil.plots.run import plot_plan

        plot_plan(trace, arguments.plot)
    data = {"moves": [vars(move) for move in plan.moves], "feedforward_error": errors, "warnings": plan.warnings}
    return Result(data, "\n".join(lines), int(bool(plan.warnings)))
