"""run scenario files against a controller, and say whether each passes"""

import signal
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from hil import defaults
from hil.cli import access, conformance, options, subjects
from hil.cli.result import Result, emit, note
from hil.cli.streams import discard
from hil.errors import HilError, InputError
from hil.host.signals import handling
from hil.text import one_line

if TYPE_CHECKING:
    from hil.testing.runner import Outcome


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "paths",
        type=Path,
        nargs="+",
        metavar="PATH",
        help="scenario files or folders; tutorial is the shipped one, and conformance checks the protocol's rules",
    )
    choice = subjects.add_subject(parser)
    choice.add_argument(
        "--connect",
        nargs="?",
        const=defaults.ENDPOINT,
        metavar="E",
        help=f"test whatever connects there, such as a board's bridge (default {defaults.ENDPOINT})",
    )
    access.add_guard(parser)
    parser.add_argument("--real-time", action="store_true", help="keep to the clock instead of lockstep")
    parser.add_argument("--junit", type=Path, metavar="FILE", help="write JUnit XML")
    parser.add_argument(
        "--evidence",
        type=Path,
        default=Path("hil-evidence"),
        metavar="DIR",
        help="where each failure's recording and plot go (default hil-evidence)",
    )
    options.add_json(parser)


def run(arguments: Namespace) -> Result:
    from hil.config.files import parse_settings
    from hil.telemetry.files import check_writable, make_folder
    from hil.testing.discovery import find_scenarios
    from hil.testing.junit import write_junit
    from hil.testing.runner import Outcome, run_scenario
    from hil.testing.scenario import load_scenario

    if conformance.is_asked_for(arguments):
        return conformance.run(arguments)
    paths, overrides, under_test = (
        find_scenarios(arguments.paths, lambda warning: note(f"warning: {one_line(warning)}")),
        parse_settings(arguments.set),
        subjects.under_test(arguments),
    )
    if arguments.junit:
        make_folder(arguments.junit.parent)
        check_writable(arguments.junit, (".xml",), overwrite=True)
    note("testing " + ("the built-in controller" if under_test.kind == "built-in" else " ".join(under_test.flags[:2])))
    outcomes, show = [], note if arguments.json else _say
    with handling(signal.default_int_handler):
        for path, name in zip(paths, _names(paths), strict=True):
            try:
                if arguments.connect:
                    note(f"{one_line(str(path))}: waiting for a controller on {arguments.connect}")
                outcome = run_scenario(load_scenario(path, arguments.config, overrides), under_test)
                _keep(outcome, arguments.evidence, name)
            except InputError as error:
                outcome = Outcome(str(path), error=error)
            except KeyboardInterrupt:
                break
            show(_describe(outcome))
            outcomes.append(outcome.without_run())
    outcomes += [Outcome(str(path), error=HilError("it was interrupted")) for path in paths[len(outcomes) :]]
    if arguments.junit:
        write_junit(outcomes, arguments.junit)

    passed, errors = (sum(outcome.status == status for outcome in outcomes) for status in ("passed", "error"))
    failed = len(outcomes) - passed
    data = {"passed": passed, "failed": failed, "errors": errors, "scenarios": [one.to_dict() for one in outcomes]}
    status = max(
        outcome.error.exit_status if outcome.error else int(outcome.status == "failed") for outcome in outcomes
    )
    return Result(data, f"{passed} passed, {failed} failed" + f" ({errors} could not be judged)" * bool(errors), status)


def _names(paths: list[Path]) -> list[str]:
    """Each file's stem, numbered where two share one."""
    stems = [path.stem for path in paths]
    return [
        stem if stems.count(stem) == 1 else f"{stem}-{stems[: index + 1].count(stem)}"
        for index, stem in enumerate(stems)
    ]


def _keep(outcome: "Outcome", folder: Path, name: str) -> None:
    if outcome.test_run and outcome.status != "passed":
        from hil.testing.evidence import keep_evidence

        try:
            outcome.evidence = keep_evidence(outcome.test_run, outcome.checks, folder, name)
        except HilError as error:
            note(f"warning: {error}")


def _describe(outcome: "Outcome") -> str:
    """Names and paths are the user's text, so none of them may begin a line of its own."""
    lines = [f"{outcome.status.upper()}  {outcome.source}"]
    cells = [(one_line(one.expectation.title), one.show(one.measured)) for one in outcome.checks]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for one, (title, measured) in zip(outcome.checks, cells, strict=True):
        lines.append(
            f"  {'ok  ' if one.passed else 'FAIL'}  {title:<{widths[0]}}  {measured:>{widths[1]}}  {one.limit}"
        )
        lines += [f"        {one.detail}"] * (not one.passed)
    lines += [f"  {line}" for fault in outcome.faults for line in fault.split("\n")]
    lines += [f"  warning: {warning}" for warning in outcome.warnings]
    lines += [f"  kept {file}" for file in outcome.evidence]
    return "\n".join(map(one_line, lines))


def _say(text: str) -> None:
    """A reader that has gone must not cost the verdict."""
    try:
        emit(Result({}, text), in_json=False)
    except OSError:
        discard(sys.stdout.fileno())
