"""The `hil` command: arguments in, one result and an exit status out."""

import argparse
import re
import sys
from collections.abc import Sequence
from functools import cache
from typing import Any, NoReturn

from hil.cli import (
    bridge,
    controller,
    convergence,
    ctl,
    dashboard,
    demo,
    describe,
    doctor,
    export,
    export_c,
    figures,
    keygen,
    margins,
    modes,
    plan,
    probe,
    record,
    replay,
    report,
    serve,
    simulate,
    sweep,
    test,
    verify,
)
from hil.cli.result import Result, emit, note
from hil.cli.streams import discard, forgiving_streams
from hil.errors import HilError, InputError
from hil.text import printable

_COMMANDS = (
    *(demo, simulate, serve, controller, bridge, export_c, probe, doctor, keygen),
    *(test, sweep),
    *(dashboard, ctl, record, export, report, replay),
    *(verify, describe, modes, margins, plan, convergence, figures),
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e-4 and -0.1mm are values

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"piezo-hil {version('piezo-hil')}")
        parser.exit()


@cache
def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hil",
        description="Hardware-in-the-loop simulation of a piezoelectric cantilever.",
        epilog="Start with `hil demo`. Exit status: 0 done; 1 a check failed or the run tripped; 2 bad input.",
        allow_abbrev=False,  # an abbreviation that works today would break when a flag is added
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in _COMMANDS:
        name = module.__name__.rpartition(".")[2].replace("_", "-")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _run(arguments: argparse.Namespace) -> Result:
    """A plot's path is checked before the work, and named after it."""
    plot = getattr(arguments, "plot", None)
    if plot:
        from hil.telemetry.files import check_plot

        check_plot(plot)
    result: Result = arguments.run(arguments)
    if "plot" in result.data or not plot:
        return result
    return Result({**result.data, "plot": str(plot)}, f"{result.text}\nWrote {plot}", result.status)


def main(argv: Sequence[str] | None = None) -> int:
    with forgiving_streams():
        return _main(list(sys.argv[1:] if argv is None else argv))


def _main(words: list[str]) -> int:
    try:
        arguments = build_parser().parse_args(words or ["--help"])
        result = _run(arguments)
    except HilError as error:
        result = Result({"error": str(error)}, "", error.exit_status)
    except MemoryError:
        result = Result(
            {"error": "there is not enough memory; use fewer elements, a shorter run or a smaller file"}, "", 1
        )
    try:
        emit(result, in_json="--json" in words)
    except OSError as error:
        discard(sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # which is as in `hil modes paper | head`
            note(f"hil: standard output could not be written: {error.strerror}")
            result = result._replace(status=result.status or 1)
    for line in printable(result.data.get("error", "")).splitlines():
        note(f"hil: {line}")
    return result.status
