"""What the plant knows of a controller: its declared model, and the verdicts on that model."""

from dataclasses import dataclass, replace
from typing import Any, Self

from hil.config.controller_model import ControllerModel
from hil.control.interface import PlantInterface
from hil.control.law import Law
from hil.control.reports import Proof
from hil.control.verdict import Verification
from hil.text import verified_label


@dataclass(frozen=True)
class Admission:
    """The plant's decision to accept or refuse a controller, based on the model that the controller declared."""

    law: Law | None = None
    """The declared model as a law that the rig can step, or None if no model was declared."""
    refusal: tuple[str, str] | None = None
    """The code and the message of the `error` to send, or None if the controller is admitted."""
    model: dict[str, Any] | None = None
    verdicts: dict[str, Any] | None = None
    """For each channel of the paper's law, its verdict and its margin."""
    proof: Proof | None = None
    plants: frozenset[bytes] | None = None
    """The fingerprints of the plants whose loop the proof covers. It is None if the proof needs no plant."""

    @classmethod
    def of(cls, controller: ControllerModel, verification: Verification, interface: PlantInterface) -> Self:
        verdicts = {
            name: {"verdict": report.verdict, "min_real_part": report.min_real_part}
            for name, report in verification.channels.items()
        }
        return cls(
            law=Law(controller, interface, verification),
            model=controller.model_dump(mode="json", exclude_none=True),
            verdicts=verdicts,
            proof=verification.proof,
            plants=None if verification.plant is None else frozenset([verification.plant]),
        )

    @property
    def verified(self) -> bool:
        """Whether the model passed its verification."""
        return self.proof is not None

    @property
    def label(self) -> str:
        return verified_label(self.verified, self.proof)

    def covers(self, plant: bytes) -> bool:
        """Say whether the model is proved for the plant that has this fingerprint."""
        return self.verified and (self.plants is None or plant in self.plants)

    def also_on(self, plant: bytes) -> Self:
        """Return this admission after its loop has been proved on one more plant."""
        return self if self.plants is None else replace(self, plants=self.plants | {plant})

    def described(self, name: str, tunable: bool) -> dict[str, Any]:
        """Return the dictionary that describes the controller in the telemetry and in the plant's status."""
        proof = {"verified": self.verified, "proof": self.proof, "channels": self.verdicts}
        return {"name": name, "tunable": tunable, **proof, "model": self.model}
