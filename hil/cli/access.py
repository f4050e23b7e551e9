"""The flags that say who may use a socket."""

from argparse import SUPPRESS, ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hil.link.transport.keys import ClientAuth, ServerAuth


def add_guard(parser: ArgumentParser, keys: bool = True) -> None:
    """For a command that listens."""
    if keys:
        parser.add_argument("--key", metavar="FILE", help="this plant's .key_secret; only clients in --allow get in")
        parser.add_argument(
            "--allow", action="append", metavar="PATH", help="a client's .key, or a folder of them; may be repeated"
        )
    add_insecure(parser, "keys")


def add_insecure(parser: ArgumentParser, lacking: str) -> None:
    parser.add_argument("--insecure", action="store_true", help=f"listen beyond loopback with no {lacking}")


def add_pass(parser: ArgumentParser) -> None:
    """For a command that connects."""
    parser.add_argument("--key", default=SUPPRESS, metavar="FILE", help="this client's .key_secret, from hil keygen")
    parser.add_argument("--server-key", default=SUPPRESS, metavar="FILE", help="the plant's .key")


def server_auth(arguments: Namespace) -> "ServerAuth":
    from hil.link.transport.keys import ServerAuth

    return ServerAuth.read(getattr(arguments, "key", None), getattr(arguments, "allow", None), arguments.insecure)


def key_files(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name, None) for name in ("key", "server_key")}


def client_auth(arguments: Namespace) -> "ClientAuth":
    from hil.link.transport.keys import ClientAuth

    return ClientAuth.read(**key_files(arguments))
