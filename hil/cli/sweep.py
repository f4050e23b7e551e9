"""run a scenario on many rigs: a grid of values, or seeded random draws within tolerances"""

import os
import shlex
from argparse import ArgumentParser, Namespace
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hil.cli import options, scenario_options
from hil.cli.result import Result, columns, note
from hil.errors import HilError, InputError
from hil.host.signals import stop_on_signals
from hil.text import table

if TYPE_CHECKING:
    from hil.config.spread import Case
    from hil.testing.sweep.journal import Journal

_MOST_SHOWN = 30


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("scenario", type=Path, metavar="SCENARIO", help="a scenario file")
    many: dict[str, Any] = {"action": "append", "default": []}
    parser.add_argument(
        "--grid",
        **many,
        metavar="KEY=VALUES",
        help="try each value of a config key or of gain: 1,2,5 or 0..6 or 0.5..2:4",
    )
    parser.add_argument(
        "--vary", **many, metavar="KEY=SPREAD", help="draw a key uniformly: within 10%% either way, or from 1..3"
    )
    parser.add_argument("--cases", type=int, metavar="N", help="draws at each point of the grid (default 100)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the seed of the random draws (default 0)")
    scenario_options.add_controller_choice(parser)
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=int, metavar="N", help="local worker processes (default: one for each core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask cluster instead")
    parser.add_argument("--folder", type=Path, metavar="DIR", help="for the results (default hil-sweep-NAME)")
    parser.add_argument("--overwrite", action="store_true", help="start again in a folder that already holds a sweep")
    options.add_json(parser)


def run(arguments: Namespace) -> Result:
    from hil.config.files import parse_settings
    from hil.config.spread import GAIN
    from hil.telemetry.files import make_folder
    from hil.testing.scenario import load_scenario
    from hil.testing.sweep import journal, results
    from hil.testing.sweep.cases import make_cases
    from hil.testing.sweep.job import pack_job

    scenario = load_scenario(arguments.scenario, arguments.config, parse_settings(arguments.set))
    scenario.timeline()
    under_test = scenario_options.under_test(arguments)
    cases = make_cases(scenario.config, arguments.grid, arguments.vary, arguments.cases, arguments.seed)
    if under_test.kind in ("class", "command") and any(key == GAIN or key.startswith("controller") for key in cases[0]):
        raise InputError(
            f"the config's controller is swept, but it is not the one under test, which is a {under_test.kind}; the "
            f"swept values would not reach that {under_test.kind}, so sweep other keys or test the config's controller"
        )
    if arguments.jobs is not None and arguments.jobs < 1:
        raise InputError(f"--jobs is {arguments.jobs}; it must be at least 1")
    folder = arguments.folder or Path(f"hil-sweep-{arguments.scenario.stem}")
    make_folder(folder)
    has_results = any((folder / name).exists() for name in results.FILES)
    if has_results and not (arguments.overwrite or (folder / journal.NAME).exists()):
        raise InputError(
            f"{folder} already contains the results of a sweep; choose another --folder, or replace the results with "
            "--overwrite"
        )

    fingerprint = journal.fingerprint(scenario, under_test, cases)
    with closing(journal.Journal(folder, fingerprint, arguments.overwrite)) as done:
        resumed = len(done.rows)
        _run_cases(arguments, pack_job(scenario, under_test), cases, done)
    rows = [done.rows[number] for number in range(len(cases))]
    ranked = sorted(range(len(rows)), key=lambda number: results.badness(rows[number]), reverse=True)
    files = results.write_results(scenario, cases, rows, ranked[0], folder)
    done.path.unlink()

    lines = results.table(scenario, cases, rows)
    counts = Counter(row.status for row in rows)
    passed = counts["passed"]
    data: dict[str, Any] = {"cases": len(rows), "passed": passed, "failed": len(rows) - passed}
    data |= {
        "errors": counts["error"],
        "crashed": counts["crashed"],
        "pass_rate": passed / len(rows),
        "resumed": resumed,
    }
    data |= {"worst": lines[ranked[0]], "table": lines, "files": [str(file) for file in files]}
    again = ["hil", "test", str(folder / results.WORST_SCENARIO), *under_test.flags]
    data["rerun"] = shlex.join(again) if folder / results.WORST_SCENARIO in files else None
    return Result(data, _describe(data, [lines[number] for number in ranked]), int(passed < len(rows)))


def _run_cases(arguments: Namespace, job: bytes, cases: list["Case"], done: "Journal") -> None:
    """Run each case that has no result in the journal `done` yet, and add the new results to the journal.

    Raise a HilError if the sweep is stopped before every case has run.
    """
    from hil.host.progress import progress_bar
    from hil.host.realtime import usable_cpus
    from hil.testing.sweep.workers import on_dask, on_local_cores

    left = {number: case for number, case in enumerate(cases) if number not in done.rows}
    with stop_on_signals() as stop, progress_bar("cases", len(cases)) as progress:
        note(f"running {len(left)} cases" + (f"; {len(done.rows)} were done before" if done.rows else ""))
        if arguments.scheduler:
            rows = on_dask(job, left, arguments.scheduler, stop, note)
        else:
            rows = on_local_cores(job, left, arguments.jobs or len(usable_cpus()) or os.cpu_count() or 1, stop)
        with closing(rows):
            for number, row in rows:
                done.add(number, row)
                progress(len(done.rows))
    if len(done.rows) < len(cases):
        again = "the same command without --overwrite" if arguments.overwrite else "the same command"
        raise HilError(f"stopped with {len(done.rows)} of {len(cases)} cases done; run {again} to continue the sweep")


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
    if data["rerun"]:
        rows.append(("rerun", data["rerun"]))
    odd = next((line for line in data["table"] if line["status"] in ("error", "crashed") and line is not worst), None)
    if odd:
        rows.append((odd["status"], f"case {odd['case']}: {odd['note']}"))
    rows += [("wrote", file) for file in data["files"]]
    lines = [] if everything else ["The ten worst cases:"]
    lines.append(columns(keys, ([line[key] for key in keys] for line in shown), digits=4))
    lines.append(f"{data['passed']} of {data['cases']} cases passed ({data['pass_rate']:.1%}){others}")
    return "\n".join([*lines, table(rows)])
