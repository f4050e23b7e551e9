"""record a plant's telemetry stream, from another process or machine"""

import threading
from argparse import ArgumentParser, Namespace
from concurrent.futures import Future, wait
from pathlib import Path
from typing import Any

from hil import defaults
from hil.cli import access, options
from hil.cli.result import Result, note
from hil.errors import HilError
from hil.host.signals import stop_on_signals

_PATIENCE_S = 10


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "output", metavar="OUTPUT", help="an .mcap or .csv file for one run, or a folder that gets a file for each run"
    )
    options.add_overwrite(parser)
    options.add_plant_socket(parser, "telemetry", defaults.TELEMETRY)
    access.add_client_auth(parser)
    options.add_json(parser)


def run(arguments: Namespace) -> Result:
    output = Path(arguments.output)
    done = Future[list[dict[str, Any]]]()
    with stop_on_signals() as stop:
        from hil.clients.recorder import record_stream
        from hil.telemetry.files import make_folder

        client_auth = access.client_auth(arguments)

        def record() -> None:
            try:
                done.set_result(
                    record_stream(arguments.telemetry, client_auth, output, arguments.overwrite, stop, note)
                )
            except Exception as error:  # raised again below
                done.set_exception(error)

        if arguments.output.endswith("/"):
            make_folder(output)
        # Record in a thread, so that Ctrl-C ends the command even if a pipe or a disk blocks.
        threading.Thread(target=record, name="record", daemon=True).start()
        while not (stop.is_set() or done.done()):
            wait([done], 0.1)
        if not wait([done], _PATIENCE_S).done:
            raise HilError(
                f"writing to {output} was still blocked {_PATIENCE_S} s after the request to stop, so the recording "
                "may be incomplete; check the disk, or the program that reads the pipe"
            )
    runs = done.result()
    errors = [run["error"] for run in runs if run["error"]]
    data = {"recordings": runs, "error": "\n".join(errors)} if errors else {"recordings": runs}
    return Result(data, "" if runs else "No run was heard.", int(bool(errors)))
