"""`hil test conformance` checks a controller against the protocol's rules. This module runs and reports it."""

import signal
import sys
from argparse import Namespace
from contextlib import redirect_stdout
from dataclasses import asdict
from typing import TYPE_CHECKING

from hil.cli import scenario_options
from hil.cli.result import Result, note
from hil.errors import InputError
from hil.host.signals import handling

if TYPE_CHECKING:
    from hil.testing.conformance.runner import Report

_NAME = "conformance"
_DEFAULT_CONFIG = "bimorph"


def is_asked_for(arguments: Namespace) -> bool:
    """Return whether one of the path arguments is the word "conformance", which selects the conformance check.

    If a file or folder of that name exists, the word is treated as an ordinary path.
    """
    return any(str(path) == _NAME and not path.exists() for path in arguments.paths)


def run(arguments: Namespace) -> Result:
    from hil.config.files import load_config, parse_settings
    from hil.testing.conformance.junit import write_junit
    from hil.testing.conformance.runner import check_conformance

    if len(arguments.paths) > 1:
        raise InputError("the conformance check runs alone; run the scenarios with a separate hil test command")
    if arguments.real_time:
        raise InputError("the conformance check waits for each answer; leave out --real-time")
    config = load_config(arguments.config or _DEFAULT_CONFIG, parse_settings(arguments.set))
    under_test = scenario_options.under_test(arguments)
    scenario_options.prepare_junit(arguments)
    if arguments.connect:
        note(f"waiting for a controller on {arguments.connect}")
    with handling(signal.default_int_handler), redirect_stdout(sys.stderr):  # a controller's class may print
        report = check_conformance(under_test, config)
    if arguments.junit:
        write_junit(report, arguments.junit)
    passed = not (report.count("broken") or report.interrupted)
    data = {
        "conforms": passed,
        "held": report.count("held"),
        "broken": report.count("broken"),
        "not_tried": report.count("not tried"),
        "rules": [asdict(finding) for finding in report.findings],
        "output": report.output,
    }
    return Result(data, _describe(report), 0 if passed else 1)


def _describe(report: "Report") -> str:
    width = max(len(finding.rule) for finding in report.findings)
    lines = []
    for finding in report.findings:
        status = finding.status.upper() if finding.status == "broken" else finding.status
        lines.append(f"{status:<9}  {finding.rule:<{width}}  {finding.detail}")
        if finding.status == "broken":
            lines += [f"{'':<9}    {line}" for line in finding.evidence]
    broken = [finding.rule for finding in report.findings if finding.status == "broken"]
    if broken:
        lines += [f"| {line}" for line in report.output]
    names = f" ({', '.join(broken)})" if broken else ""
    lines.append(
        f"{report.count('held')} rules held, {len(broken)} broken{names}, {report.count('not tried')} not tried"
    )
    return "\n".join(lines)
