"""make a pair of CURVE keys, for a plant or for one of its clients"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from hil.cli import options
from hil.cli.result import Result
from hil.errors import InputError
from hil.text import table


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="write NAME.key and NAME.key_secret; NAME may include a folder")
    options.add_json(parser)


def run(arguments: Namespace) -> Result:
    from hil.link.transport.keys import PUBLIC_ENDING, SECRET_ENDING, write_keys
    from hil.telemetry.files import make_folder

    stem = Path(arguments.name.removesuffix(SECRET_ENDING).removesuffix(PUBLIC_ENDING))
    if arguments.name.endswith("/") or stem.name in ("", ".."):
        raise InputError(f"the name is {arguments.name!r}; give one such as plant, or keys/bridge")
    make_folder(stem.parent)
    public, secret = map(str, write_keys(stem))
    rows = [(public, "public: copy it to the other machine"), (secret, "secret: it stays here, and is given as --key")]
    return Result({"public": public, "secret": secret}, f"Wrote\n{table(rows)}")
