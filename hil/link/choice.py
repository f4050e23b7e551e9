"""The link that a name stands for."""

from hil import defaults
from hil.errors import InputError
from hil.link.direct import DirectDealer, DirectRouter
from hil.link.in_process import InProcess
from hil.link.libzmq import Dealer, Router
from hil.link.transport import Link


def plant_link(name: str, endpoint: str) -> Link:
    _check(name, defaults.PLANT_LINKS)
    return InProcess() if name == "in-process" else DirectRouter(endpoint) if name == "direct" else Router(endpoint)


def controller_link(name: str, endpoint: str) -> Link:
    _check(name, defaults.LINKS)
    return DirectDealer(endpoint) if name == "direct" else Dealer(endpoint)


def _check(name: str, known: tuple[str, ...]) -> None:
    if name not in known:
        raise InputError(f"the link is {name!r}; it must be one of {', '.join(known)}")
