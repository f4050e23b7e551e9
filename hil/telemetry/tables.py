"""A finished trace as a file that other tools read."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from hil.errors import InputError
from hil.telemetry.columns import unit_of
from hil.telemetry.csv_writer import csv_header, csv_lines
from hil.telemetry.files import replacing
from hil.telemetry.trace import Trace, typed

Progress = Callable[[int], None]

_MOST_MAT_ROWS = 2**28 - 100  # a variable of MATLAB's version 5 file holds 2 GiB


def save_trace(trace: Trace, path: Path, progress: Progress | None = None) -> None:
    """Write the format that the ending of `path` names. `progress` is told the rows written."""
    with replacing(path) as file:
        _WRITERS[path.suffix.lower()](trace, file, progress or (lambda rows: None))


def blocks(trace: Trace, size: int, progress: Progress) -> Iterator[Trace]:
    rows = len(trace["tick"])
    for first in range(0, rows, size):
        yield {name: values[first : first + size] for name, values in trace.items()}
        progress(min(first + size, rows))


def _write_csv(trace: Trace, file: BinaryIO, progress: Progress) -> None:
    file.write(csv_header(trace))
    file.writelines(map(csv_lines, blocks(trace, 8192, progress)))


def _write_npz(trace: Trace, file: BinaryIO, progress: Progress) -> None:
    np.savez(file, **typed(trace))  # type: ignore[arg-type]


def _write_mat(trace: Trace, file: BinaryIO, progress: Progress) -> None:
    """All columns are doubles, since MATLAB's integers do not mix with them."""
    from scipy.io import savemat

    if len(trace["tick"]) > _MOST_MAT_ROWS:
        raise InputError(f"a MAT file cannot hold {len(trace['tick'])} rows; write Parquet")
    savemat(file, trace, long_field_names=True, oned_as="column")


def _write_parquet(trace: Trace, file: BinaryIO, progress: Progress) -> None:
    from arro3.core import Array, RecordBatch, RecordBatchReader, Schema
    from arro3.io import write_parquet

    def arrays(block: Trace) -> list[Array]:
        return [Array.from_numpy(np.ascontiguousarray(values)) for values in typed(block).values()]

    kinds = arrays({name: values[:0] for name, values in trace.items()})
    fields = [kind.field.with_name(name) for name, kind in zip(trace, kinds, strict=True)]
    layout = Schema([field.with_metadata({"unit": unit_of(field.name)}) for field in fields])
    batches = [RecordBatch.from_arrays(arrays(block), schema=layout) for block in blocks(trace, 1 << 17, progress)]
    write_parquet(RecordBatchReader.from_batches(layout, batches), file, compression="snappy")


_WRITERS = {".csv": _write_csv, ".npz": _write_npz, ".mat": _write_mat, ".parquet": _write_parquet}
TABLE_ENDINGS = tuple(_WRITERS)
