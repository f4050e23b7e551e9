"""What the plant knows of a controller: its declared model, and the verdicts on that model."""

from dataclasses import dataclass
from typing import Any, Self

from hil.config.controller import Controller
from hil.control.law import Law, PlantInterface
from hil.control.verdict import Verification


@dataclass(frozen=True)
class Admission:
    """The plant's decision to accept or refuse a controller, based on the model that the controller declared."""

    law: Law | None = None
    """The declared model as a law that the rig can step, or None if no model was declared."""
    refusal: tuple[str, str] | None = None
    """The code and the message of the `error` to send, or None if the controller is admitted."""
    model: dict[str, Any] | None = None
    verdicts: dict[str, Any] | None = None
    """For each channel, its verdict and its margin."""

    @classmethod
    def of(cls, controller: Controller, verification: Verification, interface: PlantInterface) -> Self:
        verdicts = {
            name: {"verdict": report.verdict, "min_real_part": report.min_real_part}
            for name, report in verification.channels.items()
        }
        model = controller.model_dump(mode="json", exclude_none=True)
        return cls(Law(controller, interface, verification), None, model, verdicts)

    @property
    def verified(self) -> bool:
        return self.law is not None and self.law.certified

    def described(self, name: str, tunable: bool) -> dict[str, Any]:
        """Return the dictionary that describes the controller in the telemetry and in the plant's status."""
        proof = {"verified": self.verified, "channels": self.verdicts}
        return {"name": name, "tunable": tunable, **proof, "model": self.model}
