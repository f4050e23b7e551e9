"""The link that a name stands for."""

from hil import defaults
from hil.errors import InputError
from hil.link.transport.base import Link
from hil.link.transport.direct import DirectDealer, DirectRouter
from hil.link.transport.in_process import InProcess
from hil.link.transport.keys import NO_PASS, OPEN, Guard, Pass
from hil.link.transport.libzmq import Dealer, Router


def plant_link(name: str, endpoint: str, guard: Guard = OPEN) -> Link:
    _check(name, defaults.PLANT_LINKS, guard.secret)
    if name == "in-process":
        return InProcess()
    return DirectRouter(endpoint, guard) if name == "direct" else Router(endpoint, guard)


def controller_link(name: str, endpoint: str, shown: Pass = NO_PASS) -> Link:
    _check(name, defaults.LINKS, shown.secret)
    return DirectDealer(endpoint) if name == "direct" else Dealer(endpoint, shown)


def _check(name: str, known: tuple[str, ...], secret: bytes | None) -> None:
    if name not in known:
        raise InputError(f"the link is {name!r}; it must be one of {', '.join(known)}")
    if name == "direct" and secret:
        raise InputError("the direct link has no encryption, so it cannot take --key; leave --link out")
