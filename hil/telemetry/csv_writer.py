"""Rows as CSV. Numbers are written in the shortest form that reads back to the same double."""

from typing import IO

from hil.numerics.arrays import Floats
from hil.telemetry.notes import Note
from hil.telemetry.trace import Trace, as_trace, typed


def csv_header(trace: Trace) -> bytes:
    return ",".join(trace).encode() + b"\n"


def csv_lines(trace: Trace) -> bytes:
    line, columns = ",".join(["%r"] * len(trace)) + "\n", [values.tolist() for values in typed(trace).values()]
    return "".join([line % row for row in zip(*columns, strict=True)]).encode()


class CsvWriter:
    def __init__(self, file: IO[bytes], info: Note) -> None:
        self._file, self._columns = file, tuple(info["columns"])
        self._kept: list[str] = []

    def add(self, rows: Floats) -> None:
        if not self._kept:
            first = as_trace(rows, self._columns)
            self._file.write(csv_header(first))
            self._kept = list(first)
        self._file.write(csv_lines({name: rows[:, index] for index, name in enumerate(self._kept)}))

    def note(self, topic: str, payload: Note) -> None:
        """CSV has room for rows alone."""

    def flush(self) -> None:
        """Nothing is held back."""

    finish = flush
