"""run a scenario over a grid of rigs, or over seeded tolerances"""

import os
import shlex
import threading
from argparse import ArgumentParser, Namespace
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hil.cli import options, subjects
from hil.cli.result import Result, columns, note, table
from hil.errors import HilError, InputError
from hil.host.signals import stop_on_signals

if TYPE_CHECKING:
    from hil.testing.sweep.cases import Case
    from hil.testing.sweep.journal import Journal

_MOST_SHOWN = 30


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("scenario", type=Path, metavar="SCENARIO", help="a scenario file")
    many: dict[str, Any] = {"action": "append", "default": []}
    parser.add_argument(
        "--grid", **many, metavar="KEY=VALUES", help="a config key, or gain, at each of 1,2,5 or 0..6 or 0.5..2:4"
    )
    parser.add_argument(
        "--vary", **many, metavar="KEY=SPREAD", help="one drawn evenly from 10%% either way, or from 1..3"
    )
    parser.add_argument("--cases", type=int, metavar="N", help="draws at each point of the grid (default 100)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the draws (default 0)")
    subjects.add_subject(parser)
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=int, metavar="N", help="local worker processes (default: one a core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask cluster instead")
    parser.add_argument("--folder", type=Path, metavar="DIR", help="for the results (default hil-sweep-NAME)")
    parser.add_argument("--overwrite", action="store_true", help="start afresh in a folder that holds a sweep")
    options.add_json(parser)


def run(arguments: Namespace) -> Result:
    from hil.config.files import parse_settings
    from hil.telemetry.files import make_folder
    from hil.testing.scenario import load_scenario
    from hil.testing.sweep import journal, results
    from hil.testing.sweep.cases import GAIN, make_cases
    from hil.testing.sweep.job import pack_job

    scenario = load_scenario(arguments.scenario, arguments.config, parse_settings(arguments.set))
    scenario.timeline()
    under_test = subjects.under_test(arguments)
    cases = make_cases(scenario.config, arguments.grid, arguments.vary, arguments.cases, arguments.seed)
    if under_test.kind in ("class", "command") and any(key == GAIN or key.startswith("controller") for key in cases[0]):
        raise InputError(
            f"the config's controller is swept, but it is not the one under test, which is a {under_test.kind}"
        )
    if arguments.jobs is not None and arguments.jobs < 1:
        raise InputError(f"--jobs is {arguments.jobs}; it must be at least 1")
    folder = arguments.folder or Path(f"hil-sweep-{arguments.scenario.stem}")
    make_folder(folder)
    if not (arguments.overwrite or (folder / journal.NAME).exists()) and any(
        (folder / name).exists() for name in results.FILES
    ):
        raise InputError(f"{folder} holds a sweep already; choose another --folder, or replace it with --overwrite")

    with closing(
        journal.Journal(folder, journal.fingerprint(scenario, under_test, cases), arguments.overwrite)
    ) as done:
        resumed = len(done.rows)
        _run_cases(arguments, pack_job(scenario, under_test), cases, done)
    rows = [done.rows[number] for number in range(len(cases))]
    ranked = sorted(range(len(rows)), key=lambda number: results.badness(rows[number]), reverse=True)
    files = results.write_results(scenario, cases, rows, ranked[0], folder)
    done.path.unlink()

    lines = results.table(scenario, cases, rows)
    passed, errors, crashed = (sum(row.status == status for row in rows) for status in ("passed", "error", "crashed"))
    data: dict[str, Any] = {"cases": len(rows), "passed": passed, "failed": len(rows) - passed, "errors": errors}
    data |= {"crashed": crashed, "pass_rate": passed / len(rows), "resumed": resumed}
    data |= {"worst": lines[ranked[0]], "table": lines, "files": [str(file) for file in files]}
    again = ["hil", "test", str(folder / results.WORST_SCENARIO), *under_test.flags]
    data["rerun"] = shlex.join(again) if folder / results.WORST_SCENARIO in files else None
    return Result(data, _describe(data, [lines[number] for number in ranked]), int(passed < len(rows)))


def _run_cases(arguments: Namespace, job: bytes, cases: list["Case"], done: "Journal") -> None:
    from hil.cli.progress import progress_bar
    from hil.host.realtime import usable_cpus
    from hil.testing.sweep.workers import on_dask, on_local_cores

    left = {number: case for number, case in enumerate(cases) if number not in done.rows}
    with stop_on_signals(threading.Event()) as stop, progress_bar("cases", len(cases)) as progress:
        note(f"running {len(left)} cases" + f"; {len(done.rows)} were done before" * bool(done.rows))
        if arguments.scheduler:
            rows = on_dask(job, left, arguments.scheduler, stop, note)
        else:
            rows = on_local_cores(job, left, arguments.jobs or len(usable_cpus()) or os.cpu_count() or 1, stop)
        with closing(rows):
            for number, row in rows:
                done.add(number, row)
                progress(len(done.rows))
    if len(done.rows) < len(cases):
        again = "the same command" + " without --overwrite" * arguments.overwrite
        raise HilError(f"stopped with {len(done.rows)} of {len(cases)} cases done; {again} goes on from there")


def _describe(data: dict[str, Any], worst_first: list[dict[str, Any]]) -> str:
    everything = data["cases"] <= _MOST_SHOWN
    shown = data["table"] if everything else worst_first[:10]
    keys = [key for key in shown[0] if key not in ("note", "tripped")]
    others = "".join(
        f", {data[key]} {word}"
        for key, word in (("errors", "could not be judged"), ("crashed", "crashed"))
        if data[key]
    )
    worst = data["worst"]
    rows = [("worst", f"case {worst['case']}: {worst['note'] or 'it passed, by the narrowest margin'}")]
    rows += [("rerun", data["rerun"])] * bool(data["rerun"])
    odd = next((line for line in data["table"] if line["status"] in ("error", "crashed") and line is not worst), None)
    rows += [(odd["status"], f"case {odd['case']}: {odd['note']}")] if odd else []
    return "\n".join(
        [
            *([] if everything else ["The ten worst cases:"]),
            columns(keys, ([line[key] for key in keys] for line in shown), digits=4),
            f"{data['passed']} of {data['cases']} cases passed ({data['pass_rate']:.1%}){others}",
            table([*rows, *(("wrote", file) for file in data["files"])]),
        ]
    )
