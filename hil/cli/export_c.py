"""write the controller as a C header, and verify it again after rounding to float32"""

import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

from hil.cli import options
from hil.cli.result import Result, warn
from hil.text import table


def add_arguments(parser: ArgumentParser) -> None:
    options.add_config(parser)
    place = parser.add_mutually_exclusive_group()
    place.add_argument("--output", type=Path, metavar="FILE", help="the header (default hil_coefficients.h)")
    place.add_argument(
        "--project", type=Path, metavar="DIR", help="write the header here, and add any missing firmware source"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a header that is not an earlier export")
    parser.add_argument("--counts", action="store_true", help="work in the ADC's and DAC's counts")
    parser.add_argument("--limit", type=float, metavar="V", help="the largest output (default: the actuator's limit)")
    parser.add_argument("--watchdog", type=float, metavar="S", help="zero the outputs after this silence (default 0.1)")
    options.add_allow_unverified(parser)


def run(arguments: Namespace) -> Result:
    from firmware_bridge.export import export, write_header, write_project
    from firmware_bridge.header import FILE_NAME

    config = options.load(arguments)
    name = Path(arguments.config).stem
    folder = arguments.project
    found = export(config, name, arguments.allow_unverified, arguments.counts, arguments.limit, arguments.watchdog)
    path = arguments.output or (folder or Path()) / FILE_NAME
    kept = []
    if folder:
        kept = [str(source) for source in write_project(found.text, folder, arguments.overwrite)]
    else:
        write_header(found.text, path, arguments.overwrite)
    warn(*found.warnings)

    rows = [
        (name, f"{report.verdict} in float32: {report.reason}") for name, report in found.verification.channels.items()
    ]
    rows.append(("rounding", f"changes the response by at most {found.rounding_error:.2g} of itself"))
    rows.append(("watchdog", f"{found.watchdog_ms} ms"))
    if kept:
        rows.append(("left as they are", ", ".join(kept)))
    if folder:
        rows.append(("next", "make -C {0}, or make -C {0} stm32f405".format(shlex.quote(str(folder)))))
    data = {"output": str(path), "rounding_error": found.rounding_error, "kept": kept, "warnings": found.warnings}
    return Result({**data, **found.verification.to_dict()}, f"Wrote {path}\n{table(rows)}")
