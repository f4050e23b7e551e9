"""Open the kind of link that `--link` names."""

from hil import defaults
from hil.errors import InputError
from hil.link.transport.base import Link
from hil.link.transport.direct import DirectDealer, DirectRouter
from hil.link.transport.in_process import InProcess
from hil.link.transport.keys import NO_CLIENT_AUTH, NO_SERVER_AUTH, ClientAuth, ServerAuth
from hil.link.transport.libzmq import Dealer, Router


def plant_link(name: str, endpoint: str, server_auth: ServerAuth = NO_SERVER_AUTH) -> Link:
    """Open the plant's end of the link `name`. Unless the link is in-process, it listens on `endpoint`."""
    _check(name, defaults.PLANT_LINKS, server_auth.secret)
    if name == "in-process":
        return InProcess()
    return DirectRouter(endpoint, server_auth) if name == "direct" else Router(endpoint, server_auth)


def controller_link(name: str, endpoint: str, client_auth: ClientAuth = NO_CLIENT_AUTH) -> Link:
    """Open a controller's end of the link `name`, which connects to the plant at `endpoint`."""
    _check(name, defaults.LINKS, client_auth.secret)
    return DirectDealer(endpoint) if name == "direct" else Dealer(endpoint, client_auth)


def _check(name: str, known: tuple[str, ...], secret: bytes | None) -> None:
    if name not in known:
        raise InputError(f"the link is {name!r}; it must be one of {', '.join(known)}")
    if name == "direct" and secret:
        raise InputError("the direct link has no encryption, so it cannot take --key; leave --link out")
