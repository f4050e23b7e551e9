"""What a command hands back, and how it is printed."""

import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

from hil.telemetry.notes import as_json
from hil.text import one_line, printable


class Result(NamedTuple):
    data: dict[str, Any]
    """For `--json`. Its "error", if it has one, goes to standard error too."""
    text: str
    status: int = 0


def emit(result: Result, in_json: bool) -> None:
    if in_json:
        if result.text:
            note(result.text)
        print(as_json(result.data), flush=True)
    elif result.text:
        encoding = sys.stdout.encoding or "utf-8"
        print(printable(result.text).encode(encoding, "replace").decode(encoding), flush=True)


def note(line: str) -> None:
    """Print to standard error in one write, since another thread may be logging."""
    print(f"{printable(line)}\n", end="", file=sys.stderr, flush=True)


def table(rows: list[tuple[str, str]]) -> str:
    """Labels and their values, indented and aligned."""
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"  {label:<{width}}  {value}" for label, value in rows)


def columns(headings: Iterable[str], rows: Iterable[Iterable[Any]], digits: int = 6) -> str:
    """Values under their headings, indented and aligned. None is a dash."""

    def cell(value: Any) -> str:
        return "-" if value is None else f"{value:.{digits}g}" if isinstance(value, float) else one_line(str(value))

    lines = [list(headings), *([cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("".join(text.rjust(width + 2) for text, width in zip(line, widths, strict=True)) for line in lines)
