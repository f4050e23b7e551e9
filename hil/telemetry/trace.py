"""A run's rows, collected in memory or in an unnamed file."""

import os
import tempfile
from pathlib import Path
from typing import IO

import numpy as np

from hil.errors import InputError
from hil.numerics.arrays import Floats
from hil.telemetry.columns import TOTAL, WHOLE_NUMBERS

Trace = dict[str, Floats]
"""Columns by name, one row a tick."""


def as_trace(rows: Floats, columns: tuple[str, ...]) -> Trace:
    """The total energy is left out if the first row has none."""
    trace = {name: rows[:, index] for index, name in enumerate(columns)}
    if TOTAL in trace and np.isnan(trace[TOTAL][:1]).all():
        del trace[TOTAL]
    return trace


def typed(trace: Trace) -> dict[str, np.ndarray]:
    return {name: values.astype(np.int64) if name in WHOLE_NUMBERS else values for name, values in trace.items()}


class Memory:
    """Collects rows in one array, which has to grow only if the run's `ticks` are not known."""

    def __init__(self, ticks: int | None, width: int) -> None:
        self._filled = 0
        try:
            self._rows = np.empty((0 if ticks is None else ticks + 1, width))
        except (MemoryError, ValueError):
            raise InputError(f"a trace of {ticks} ticks does not fit in memory; shorten the run") from None

    def add(self, rows: Floats) -> None:
        end = self._filled + len(rows)
        if end > len(self._rows):
            self._rows = np.resize(self._rows, (2 * end, rows.shape[1]))
        self._rows[self._filled : end], self._filled = rows, end

    def finish(self, columns: tuple[str, ...]) -> Trace:
        return as_trace(self._rows[: self._filled], columns)


class Spool:
    """Collects rows in a file, so that memory stays flat however long the run."""

    def __init__(self, place: Path | int | None = None) -> None:
        """`place` is a folder, or the descriptor of another process's spool."""
        try:
            self.file: IO[bytes] = (
                os.fdopen(place, "wb", buffering=0)
                if isinstance(place, int)
                else tempfile.TemporaryFile(dir=place, buffering=0)  # noqa: SIM115 - open until `finish`
            )
        except OSError as error:
            raise InputError(f"{place or 'the temporary folder'}: it cannot be written: {error.strerror}") from None
        self.error: str | None = None
        """Why rows were lost. Those before the loss are kept."""

    def add(self, rows: Floats) -> None:
        block = rows.tobytes()
        try:
            while block and not self.error:
                block = block[self.file.write(block) :]
        except OSError as error:
            self.error = f"the trace stops after {self.file.tell() // rows[0].nbytes} rows: {error.strerror}"

    def finish(self, columns: tuple[str, ...]) -> Trace:
        """The rows so far, mapped from the file."""
        with self.file as file:
            shape = file.tell() // (8 * len(columns)), len(columns)
            return as_trace(np.memmap(file, np.float64, "c", shape=shape) if shape[0] else np.zeros(shape), columns)
