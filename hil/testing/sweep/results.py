"""Write a finished sweep's files: a table of results, files that repeat the worst case, and a plot of all cases."""

import csv
import io
import math
from pathlib import Path
from typing import Any

from hil.config.spread import Case, case_config
from hil.config.toml_text import toml_text
from hil.errors import InputError
from hil.host.files import replacing
from hil.plots.sweep import plot_map
from hil.testing.scenario import Scenario
from hil.testing.sweep.job import Row

TABLE, MAP, WORST, WORST_SCENARIO = FILES = "table.csv", "map.png", "worst.toml", "worst-scenario.toml"


def badness(row: Row) -> tuple[bool, bool, float, float]:
    """Return a sort key that is largest for the worst case.

    A case that failed counts as worse than a case that ended with an error, because the failed case has measured
    values.
    """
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
    """Return the value for a CSV cell. Text that starts with =, +, - or @ gets a single quote in front.

    Without the quote, a spreadsheet would run that text as a formula.
    """
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def _worst_case(scenario: Scenario, case: Case) -> dict[str, str]:
    """Return a config file and a scenario file that run this case again, as a map from file name to text.

    The map is empty if the case's settings are invalid.
    """
    try:
        config = case_config(scenario.config, case).model_dump(mode="json", exclude_unset=True, exclude_none=True)
    except InputError:
        return {}
    again = scenario.file.model_dump(mode="json", exclude_defaults=True, exclude={"set"})
    for wanted, written in zip(scenario.file.expect, again["expect"], strict=True):
        if wanted.unit == "%":
            written |= {key: f"{100 * written[key]} %" for key in ("min", "max") if written.get(key, 0) >= 1}
    return {
        WORST: toml_text({"format": 1, **config}),
        WORST_SCENARIO: toml_text({"format": 1, **again, "config": WORST}),
    }
