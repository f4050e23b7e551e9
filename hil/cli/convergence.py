"""measure the order of convergence of the paper's scheme, in the element size and in the time step"""

from argparse import ArgumentParser, Namespace

from hil.cli import options
from hil.cli.result import Result, columns


def add_arguments(parser: ArgumentParser) -> None:
    options.add_config(parser)
    options.add_plot(parser, "the errors in space and in time")


def run(arguments: Namespace) -> Result:
    from hil.host.progress import progress_bar
    from hil.simulation.studies.convergence import ROWS, study_convergence

    config = options.load(arguments)
    with progress_bar("runs", 2 * ROWS) as progress:
        data = study_convergence(config, progress)
    real, imaginary = data["eigenvalue"]
    parts = [
        f"From the closed-loop eigenfunction of λ = {real:.6g} + {imaginary:.6g}i, over {data['duration']:g} s.\n"
        "The error is in the paper's energy norm, relative to the initial state.\n"
        "One table shows only the mesh's error, and the other only the time step's; a real run has both."
    ]
    for key, title in (("space", "Refining the mesh"), ("time", "Refining the time step")):
        rows = [
            (row["time_step"], row["elements"], row["h"], f"{row['error']:.3e}", row["order"] and f"{row['order']:.3f}")
            for row in data[key]
        ]
        parts.append(f"{title}\n{columns(('Δt (s)', 'elements', 'h (m)', 'error', 'order'), rows)}")
    if arguments.plot:
        from hil.plots.convergence import plot_convergence

        plot_convergence(data, arguments.plot)
    return Result(data, "\n\n".join(parts))
