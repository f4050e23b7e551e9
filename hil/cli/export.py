"""convert a recording to CSV, NPZ, MAT or Parquet, or repair an MCAP file that was cut short"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from hil.cli import options
from hil.cli.result import Result


def add_arguments(parser: ArgumentParser) -> None:
    options.add_recording(parser)
    parser.add_argument("output", type=Path, metavar="OUTPUT", help="a .csv, .npz, .mat, .parquet or .mcap file")
    options.add_overwrite(parser)


def run(arguments: Namespace) -> Result:
    from hil.host.files import check_writable
    from hil.host.progress import progress_bar
    from hil.telemetry.recording import save_recording
    from hil.telemetry.tables import TABLE_ENDINGS, save_trace

    path = arguments.output
    check_writable(path, (*TABLE_ENDINGS, ".mcap"), arguments.overwrite)
    options.protect_recording(arguments, path)
    recording = options.load_recording(arguments)
    rows = len(recording.trace["tick"])
    with progress_bar(f"writing {path.name}", rows) as progress:
        if path.suffix.lower() == ".mcap":
            save_recording(recording, path, progress)
        else:
            save_trace(recording.trace, path, progress, recording.info["units"])
    state = {"whole": recording.whole, "missing_rows": recording.missing_rows, "warnings": recording.warnings}
    return Result(
        {"rows": rows, "columns": list(recording.trace), "output": str(path), **state}, f"Wrote {rows} rows to {path}"
    )
