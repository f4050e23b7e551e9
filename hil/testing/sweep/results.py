"""Write the files of a finished sweep: its table, its worst case, and its map."""

import csv
import io
import math
from pathlib import Path
from typing import Any

import tomli_w

from hil.errors import InputError
from hil.plots.sweep import plot_map
from hil.telemetry.files import replacing
from hil.testing.scenario import Scenario
from hil.testing.sweep.cases import Case, case_config
from hil.testing.sweep.job import Row

TABLE, MAP, WORST, WORST_SCENARIO = FILES = "table.csv", "map.png", "worst.toml", "worst-scenario.toml"


def badness(row: Row) -> tuple[bool, bool, float, float]:
    """Return a key that sorts the worst row last. A failure ranks above an error, because a failure says more."""
    return row.status == "failed", row.status != "passed", row.excess, row.growth_rate or -math.inf


def table(scenario: Scenario, cases: list[Case], rows: list[Row]) -> list[dict[str, Any]]:
    """Return a line for each case, with its settings, its verdict and its measured values."""
    titles = [wanted.title for wanted in scenario.file.expect]
    taken = [*cases[0], "case", "status", "tripped", "growth_rate", "note", *titles]
    titles = [title if taken.count(title) == 1 else f"{title} [{index}]" for index, title in enumerate(titles)]
    return [
        {
            "case": number,
            **case,
            "status": row.status,
            "tripped": row.tripped,
            "growth_rate": row.growth_rate,
            **dict(zip(titles, row.measured or [None] * len(titles), strict=True)),
            "note": row.note,
        }
        for number, (case, row) in enumerate(zip(cases, rows, strict=True))
    ]


def write_results(scenario: Scenario, cases: list[Case], rows: list[Row], worst: int, folder: Path) -> list[Path]:
    """Write the sweep's files, and return their paths. `worst` is the number of the worst case."""
    lines = table(scenario, cases, rows)
    text = io.StringIO()
    csv.writer(text).writerows([map(_cell, lines[0]), *(map(_cell, line.values()) for line in lines)])
    contents = {TABLE: text.getvalue(), **_worst_case(scenario, cases[worst])}
    for name, content in contents.items():
        with replacing(folder / name) as file:
            file.write(content.encode(errors="replace"))
    for name in set(FILES) - {MAP, *contents}:
        (folder / name).unlink(missing_ok=True)
    axes = {key: [case[key] for case in cases] for key in cases[0]}
    statuses = [row.status for row in rows]
    plot_map(axes, statuses, [row.growth_rate for row in rows], Path(scenario.source).stem, folder / MAP)
    return [folder / name for name in (*contents, MAP)]


def _cell(value: Any) -> Any:
    """Put a quote before text that starts as a formula does, so that a spreadsheet does not run the text."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def _worst_case(scenario: Scenario, case: Case) -> dict[str, str]:
    """Return the text of the files that run a case again, by name. A case with invalid settings has no files."""
    try:
        config = case_config(scenario.config, case).model_dump(mode="json", exclude_unset=True, exclude_none=True)
    except InputError:
        return {}
    again = scenario.file.model_dump(mode="json", exclude_defaults=True, exclude={"set"})
    for wanted, written in zip(scenario.file.expect, again["expect"], strict=True):
        if wanted.unit == "%":
            written |= {key: f"{100 * written[key]} %" for key in ("min", "max") if written.get(key, 0) >= 1}
    return {
        WORST: tomli_w.dumps({"format": 1, **config}),
        WORST_SCENARIO: tomli_w.dumps({"format": 1, **again, "config": WORST}),
    }
