"""Keeping the rig's law, the model monitor and the telemetry up to date with the controller that is connected."""

from functools import partial

from hil.link.handshake import Session
from hil.link.plant_end import PlantEnd
from hil.server.loop.monitor import ModelMonitor
from hil.server.loop.pacer import Pacer
from hil.server.status import StatusPublisher
from hil.simulation.live_rig import LiveRig
from hil.telemetry.payloads import Payload


class SessionTracker:
    """Notices when a controller comes or goes, and remembers whether all the run's controllers were verified."""

    def __init__(
        self, live_rig: LiveRig, end: PlantEnd, pacer: Pacer, monitor: ModelMonitor, publisher: StatusPublisher
    ) -> None:
        self.session: Session | None = None
        self.description: Payload | None = None
        self.last_name: str | None = None
        self._live_rig = live_rig
        self._end = end
        self._pacer = pacer
        self._monitor = monitor
        self._publisher = publisher

    @property
    def verified(self) -> bool:
        """Whether the present controller is proved, and no mismatch with its declared model has been found."""
        return bool(self.session and self._live_rig.verified and not self._monitor.session_mismatch)

    @property
    def all_verified(self) -> bool | None:
        """Whether every controller so far was proved, and the compared answers matched the declared models.

        The value is False if no answer was compared, and None if no controller has connected yet.
        """
        return None if self.last_name is None else self._live_rig.always_verified and self._monitor.mismatch is False

    def update(self) -> bool:
        """Update the rig, the monitor and the telemetry if a controller has connected or left since the last call.

        Return whether that has happened.
        """
        session, former = self._end.session, self.session
        if session is former:
            return False
        self.session = session
        live_rig, rig = self._live_rig, self._live_rig.rig
        if former:
            live_rig.tunable = False
            message = f"controller {former.name!r} is gone: {self._end.farewell}"
            self._publisher.event("disconnected", rig.tick, message, sensed=rig.observed)
        if session:
            self._monitor.begin_session()
            live_rig.follow(session.admission, session.tunable)
            live_rig.takes_blocks = session.takes_blocks
            self.last_name = session.name
        self._describe()
        if session:
            message = (
                f"controller {session.name!r} connected, {session.admission.label if self.verified else 'UNVERIFIED'}"
            )
            self._publisher.event("connected", rig.tick, message, controller=self.description, sensed=rig.observed)
        return True

    def retune(self) -> None:
        """Send the controller the law that a live change has given the rig."""
        self._end.tune(self._live_rig.rig.law, self._live_rig.rig.tick)
        self._describe()

    def _describe(self) -> None:
        session, controller = self.session, self._live_rig.controller
        self.description = controller.described(session.name, session.tunable) if session else None
        self._publisher.notify("controller", {"controller": self.description})
        if session:
            rig = self._live_rig.rig
            if rig.interface.coupling == "implicit":  # an answer that is held meanwhile keeps its own feedthrough
                self._pacer.before_next_answer(partial(rig.set_feedthrough, session.feedthrough))
            self._monitor.follow(session.name, controller.law, session.feedthrough)
