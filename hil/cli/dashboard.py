"""watch and steer a running plant in the browser"""

import os
import re
from argparse import ArgumentParser, Namespace

from hil import defaults
from hil.cli import access, options
from hil.cli.result import Result, note
from hil.errors import InputError
from hil.host.signals import stop_on_signals

_TOKEN = re.compile(r"[A-Za-z0-9._~-]{12,}")  # characters that a URL carries unchanged


def add_arguments(parser: ArgumentParser) -> None:
    options.add_plant_socket(parser, "telemetry", defaults.TELEMETRY)
    options.add_plant_socket(parser, "commands", defaults.COMMANDS)
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on (default 127.0.0.1)")
    parser.add_argument(
        "--port",
        type=int,
        metavar="N",
        help=f"0 picks any free port (default {defaults.DASHBOARD_PORT}, if it is free)",
    )
    parser.add_argument(
        "--token", metavar="T", help="a secret that browsers must give, as /?token=T (default: $HIL_TOKEN)"
    )
    access.add_insecure(parser, "token")
    access.add_client_auth(parser)
    options.add_json(parser)


def _token(arguments: Namespace) -> str | None:
    from hil.link.transport.keys import is_loopback

    token: str | None = (os.environ.get("HIL_TOKEN") or None) if arguments.token is None else arguments.token
    if token is not None and not _TOKEN.fullmatch(token):
        raise InputError("the token must have 12 or more of A-Z, a-z, 0-9 and -._~; try `openssl rand -hex 16`")
    if not (token or arguments.insecure or is_loopback(arguments.host)):
        raise InputError(
            f"--host {arguments.host} can be reached from other machines, and anyone there could steer the plant; "
            "give --token, or --insecure on a network that you trust"
        )
    return token


def run(arguments: Namespace) -> Result:
    with stop_on_signals() as stop:
        from hil.web.address import listen, url

        token = _token(arguments)
        with listen(arguments.host, arguments.port) as listening:
            from hil.web.server import serve_dashboard

            address = url(listening)

            def ready() -> None:
                note(f"dashboard at {address}{'?token=TOKEN' if token else ''}")

            keys = access.key_files(arguments)
            serve_dashboard(
                listening, arguments.host, arguments.telemetry, arguments.commands, stop, ready, token, **keys
            )
    return Result({"url": address}, "")
