"""The result of a command, and the functions that print it."""

import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

from hil.telemetry.payloads import as_json
from hil.text import one_line, printable


class Result(NamedTuple):
    """What a command returns: its data, its text for a person to read, and its exit status."""

    data: dict[str, Any]
    """The object that `--json` prints. If it has the key "error", that value is also printed to standard error."""
    text: str
    status: int = 0


def emit(result: Result, in_json: bool) -> None:
    """Print the result's text. With `in_json`, print its data as JSON, and send the text to standard error."""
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


def warn(*warnings: str) -> None:
    """Print each warning to standard error."""
    for warning in warnings:
        note(f"warning: {warning}")


def columns(headings: Iterable[str], rows: Iterable[Iterable[Any]], digits: int = 6) -> str:
    """Format rows of values under their headings, indented and aligned. None is shown as a dash."""

    def cell(value: Any) -> str:
        return "-" if value is None else f"{value:.{digits}g}" if isinstance(value, float) else one_line(str(value))

    lines = [list(headings), *([cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("".join(text.rjust(width + 2) for text, width in zip(line, widths, strict=True)) for line in lines)
