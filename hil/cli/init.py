"""write a commented config to start from, and the schema that lets an editor complete it"""

import json
import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

from hil.cli import options
from hil.cli.result import Result
from hil.errors import InputError

_SCHEMA_NAME = "piezo-hil.schema.json"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="?", type=Path, default=Path("rig.toml"), metavar="FILE", help="what to write (default rig.toml)"
    )
    parser.add_argument("--from", dest="shipped", metavar="SHIPPED", help="copy a shipped config, such as patches")
    options.add_overwrite(parser)
    options.add_json(parser)


def run(arguments: Namespace) -> Result:
    from hil.config.editor_schema import editor_schema
    from hil.config.files import STARTER, shipped_configs
    from hil.host.files import check_writable, replacing
    from hil.text import one_line

    path: Path = arguments.file
    shipped = shipped_configs()
    source = STARTER if arguments.shipped is None else shipped.get(arguments.shipped.lower())
    if source is None:
        raise InputError(f"--from {arguments.shipped}: the shipped configs are {', '.join(shipped)}")
    check_writable(path, (".toml",), arguments.overwrite)
    schema = path.with_name(_SCHEMA_NAME)
    check_writable(schema, (".json",), overwrite=True)  # it holds nothing of the user's
    text = source.read_text(encoding="utf-8").replace("FILE", shlex.quote(one_line(path.name)))
    for target, content in (
        (schema, json.dumps(editor_schema(), indent=1)),
        (path, f"#:schema ./{_SCHEMA_NAME}\n{text}"),
    ):
        with replacing(target) as file:
            file.write(content.encode("utf-8", "replace"))
    lines = [
        f"Wrote {path}, and {schema}, with which a TOML editor completes its keys.",
        f"Put in your rig's values, and then run: hil describe {shlex.quote(str(path))} --plot",
    ]
    return Result({"output": str(path), "schema": str(schema)}, "\n".join(lines))
