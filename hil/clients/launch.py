"""Starting the software controller on a real socket."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hil.config.schema import Config, require_controller
from hil.host.queue_logger import Warnings
from hil.host.realtime import RealtimeSettings, describe_granted, no_garbage_collection, realtime_settings
from hil.link.transport.choice import controller_link
from hil.link.transport.keys import NO_CLIENT_AUTH, ClientAuth
from hil.text import verified_label


@dataclass(frozen=True)
class ControllerOptions:
    """The options of `hil controller` that are not part of the config. `endpoint` is where the plant listens."""

    endpoint: str
    allow_unverified: bool
    stay: bool
    realtime: RealtimeSettings
    link: str
    client_auth: ClientAuth = NO_CLIENT_AUTH


def run_software_controller(
    config: Config, options: ControllerOptions, stop: threading.Event, log: Callable[[str], None]
) -> dict[str, Any]:
    """Verify the config's controller, and then run it to answer the plant's ticks. Return the summary.

    Feedback blocks are verified in their loop. If the config has no rig, only the plant can do that.
    """
    controller = require_controller(config)
    with controller_link(options.link, options.endpoint, options.client_auth) as link:
        from hil.analysis.verification import verify_to_run
        from hil.clients.controller import SoftwareController

        verified, label = None, "the plant will verify the loop"
        if not controller.feedback or (config.loop and (config.beam or config.modes)):
            verification = verify_to_run(config, options.allow_unverified)
            verified, label = verification.passed, verified_label(verification.passed, verification.proof)
        end = SoftwareController(link, controller, stop, log)
        with no_garbage_collection(), realtime_settings(options.realtime, link, Warnings(log).add) as granted:
            log(f"{label} {describe_granted(granted)}".strip() + f"; looking for the plant at {options.endpoint}")
            return {**end.run(options.stay), "verified": verified, "link": link.name, "granted": granted}
