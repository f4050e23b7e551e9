"""measure the highest tick rate that this machine can keep on each link, and say what to change"""

from argparse import ArgumentParser, Namespace
from typing import Any

from hil.cli import options
from hil.cli.result import Result, columns, note
from hil.errors import InputError
from hil.host.signals import stop_on_signals
from hil.text import table


def add_arguments(parser: ArgumentParser) -> None:
    options.add_config(parser, default="bimorph")
    parser.add_argument("--duration", type=float, default=1.0, metavar="S", help="seconds at each rate (default 1)")
    options.add_realtime(parser, cores=parser)


def run(arguments: Namespace) -> Result:
    if not 0.01 <= arguments.duration <= 3600:
        raise InputError(f"the duration is {arguments.duration}; it must be from 0.01 to 3600 seconds")
    with stop_on_signals() as stop:
        from hil.diagnostics.doctor import examine
        from hil.host.realtime import usable_cpus

        config = options.load_to_run(arguments)
        if arguments.cpu is None:
            arguments.cpu = max(usable_cpus(), default=None)
        found = examine(config, options.realtime(arguments), arguments.duration, stop, note)
    return Result(found, _describe(found), int(not found["fit_links"]))


def _hertz(rate: float) -> str:
    return f"{rate / 1e6:g} MHz" if rate >= 1e6 else f"{rate / 1e3:g} kHz" if rate >= 1e3 else f"{rate:g} Hz"


def _cell(step: dict[str, Any]) -> str:
    return f"{step['missed_share']:.2%} ({step['floor_share']:.2%}){' ' if step['holds'] else '!'}"


def _describe(found: dict[str, Any]) -> str:
    from hil.diagnostics.doctor import MARGIN
    from hil.host.realtime import describe_granted

    machine = found["machine"]
    links = found["links"]
    fit = found["fit_links"]
    cells = {(step["rate_hz"], name): _cell(step) for name, link in links.items() for step in link["steps"]}
    rates = sorted({rate for rate, _ in cells})
    verdicts = [
        (name, f"holds {_hertz(link['rate_hz'])}" if link["rate_hz"] else "holds none") for name, link in links.items()
    ]
    lines = [
        f"{machine['system']}, {machine['cpus']} cores{', virtual' if machine['virtual'] else ''}; "
        f"both ends {describe_granted(found['granted'])}",
        "Missed deadlines (an empty loop's in brackets); ! marks more than one percentage point above that loop:",
        columns(["rate", *links], ([_hertz(rate), *(cells.get((rate, name), "") for name in links)] for rate in rates)),
        "",
        table([*verdicts, ("longest stall", f"{1e3 * machine['longest_stall_s']:.3g} ms, in the empty loop")]),
        f"The config's {_hertz(found['needed_hz'])} "
        + (f"holds with --link {' or '.join(fit)}." if fit else "holds on no link; lower --speed, or use --lockstep."),
    ]
    idle = max(step["floor_share"] for link in links.values() for step in link["steps"] if step["rate_hz"] <= 20_000)
    if idle > MARGIN:
        lines.append(f"But even the empty loop missed up to {idle:.0%}, so a rate that holds here may miss as many.")
    if found["advice"]:
        lines += ["", "What to change:", *(f"- {advice}" for advice in found["advice"])]
    return "\n".join(lines)
