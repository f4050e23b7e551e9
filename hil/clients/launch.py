"""Starting the software controller on a real socket."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hil.config.schema import Config, require_controller
from hil.host.queue_logger import Warnings
from hil.host.realtime import Claim, claimed, described, no_garbage_collection
from hil.link.transport.choice import controller_link
from hil.link.transport.keys import NO_PASS, Pass


@dataclass(frozen=True)
class ControllerTerms:
    """What a controller's run is told besides its config."""

    endpoint: str
    allow_unverified: bool
    stay: bool
    claim: Claim
    link: str
    shown: Pass = NO_PASS


def control_plant(
    config: Config, terms: ControllerTerms, stop: threading.Event, log: Callable[[str], None]
) -> dict[str, Any]:
    """Verify the config's controller, then answer the plant. Returns the summary."""
    controller = require_controller(config)
    with controller_link(terms.link, terms.endpoint, terms.shown) as link:
        from hil.clients.controller import ControllerEnd
        from hil.control.verdict import verify_to_run

        verified = verify_to_run(controller, terms.allow_unverified).passed
        end = ControllerEnd(link, controller, stop, log)
        with no_garbage_collection(), claimed(terms.claim, link, Warnings(log).add) as granted:
            proof = f"{'verified SPR' if verified else 'UNVERIFIED'} {described(granted)}".strip()
            log(f"{proof}; looking for the plant at {terms.endpoint}")
            return {**end.run(terms.stay), "verified": verified, "link": link.name, "granted": granted}
