"""turn a recording into a report, as one self-contained HTML page"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from hil.cli import options
from hil.cli.result import Result


def add_arguments(parser: ArgumentParser) -> None:
    options.add_recording(parser)
    parser.add_argument("--output", type=Path, metavar="FILE", help="an .html file (default: beside the recording)")
    options.add_overwrite(parser)


def run(arguments: Namespace) -> Result:
    from hil.host.files import check_writable, replacing
    from hil.telemetry.summary import describe
    from hil.web.report import report_page

    recording = options.load_recording(arguments)
    path = arguments.output or recording.path.with_suffix(".html")
    check_writable(path, (".html", ".htm"), arguments.overwrite)
    options.protect_recording(arguments, path)
    page = report_page(recording, describe(recording.summary, []) if recording.summary else None)
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
    data = {"output": str(path), "rows": len(recording.trace["tick"]), "warnings": recording.warnings}
    return Result(data, f"Wrote {path}")
