"""The flags that say who may use a socket."""

from argparse import SUPPRESS, ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hil.link.transport.keys import ClientAuth, ServerAuth


def add_server_auth(parser: ArgumentParser, keys: bool = True) -> None:
    """Add the flags that say who may connect, for a command that listens."""
    if keys:
        parser.add_argument(
            "--key", metavar="FILE", help="this plant's .key_secret; only clients in --allow may connect"
        )
        parser.add_argument(
            "--allow", action="append", metavar="PATH", help="a client's .key, or a folder of them; may be repeated"
        )
    add_insecure(parser, "keys")


def add_insecure(parser: ArgumentParser, lacking: str) -> None:
    """Add `--insecure`, which lets other machines connect without authentication.

    `lacking` is the help text's word for the credential that is then not required, such as "keys".
    """
    parser.add_argument("--insecure", action="store_true", help=f"let other machines connect with no {lacking}")


def add_client_auth(parser: ArgumentParser) -> None:
    """Add the flags that name key files, for a command that connects to a plant."""
    parser.add_argument("--key", default=SUPPRESS, metavar="FILE", help="this client's .key_secret, from hil keygen")
    parser.add_argument("--server-key", default=SUPPRESS, metavar="FILE", help="the plant's .key")


def server_auth(arguments: Namespace) -> "ServerAuth":
    """Read the key files that `--key` and `--allow` name."""
    from hil.link.transport.keys import ServerAuth

    return ServerAuth.read(getattr(arguments, "key", None), getattr(arguments, "allow", None), arguments.insecure)


def key_files(arguments: Namespace) -> dict[str, Any]:
    """Return the paths that `--key` and `--server-key` give, as keyword arguments."""
    return {name: getattr(arguments, name, None) for name in ("key", "server_key")}


def client_auth(arguments: Namespace) -> "ClientAuth":
    """Read the key files that `--key` and `--server-key` name."""
    from hil.link.transport.keys import ClientAuth

    return ClientAuth.read(**key_files(arguments))
