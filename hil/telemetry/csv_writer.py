"""Write a trace as CSV. Each number has the shortest form that reads back to the same double."""

from typing import IO

from hil.numerics.arrays import Floats
from hil.telemetry.payloads import Payload, RunInfo
from hil.telemetry.trace import Trace, as_trace, typed


def csv_header(trace: Trace) -> bytes:
    return ",".join(trace).encode() + b"\n"


def csv_lines(trace: Trace) -> bytes:
    line = ",".join(["%r"] * len(trace)) + "\n"
    columns = [values.tolist() for values in typed(trace).values()]
    return "".join([line % row for row in zip(*columns, strict=True)]).encode()


class CsvWriter:
    """Appends a run's rows to a CSV file. The header is written with the first rows."""

    def __init__(self, file: IO[bytes], info: RunInfo) -> None:
        self._file = file
        self._columns = tuple(info["columns"])
        self._kept: list[str] = []

    def add(self, rows: Floats) -> None:
        if not self._kept:
            first = as_trace(rows, self._columns)
            self._file.write(csv_header(first))
            self._kept = list(first)
        self._file.write(csv_lines({name: rows[:, index] for index, name in enumerate(self._kept)}))

    def add_message(self, topic: str, payload: Payload) -> None:
        """Ignore an event or statistics, because a CSV file holds only rows."""

    def flush(self) -> None:
        """Do nothing, because this writer has no buffer."""

    finish = flush
