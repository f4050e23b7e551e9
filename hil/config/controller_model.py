"""A whole controller: the paper's law and the feedback blocks. It is also the model that a `hello` declares."""

from typing import Any

from hil.config import declared
from hil.config.controller import CHANNELS, Channel, Controller
from hil.config.feedback import Block, Blocks
from hil.config.table import added


class ControllerModel(Controller):
    """The keys of `[controller]`, and the tables of `[feedback]` under the key `feedback`."""

    feedback: Blocks = added(Blocks())

    @property
    def is_empty(self) -> bool:
        """Whether the controller drives nothing."""
        return not (self.driven or self.feedback)

    @property
    def actuators(self) -> set[str]:
        """The names of the actuators that the controller drives."""
        return {*self.driven, *(name for _, block in self.feedback for name in block.actuators)}

    def scaled(self, factor: float) -> dict[str, Any]:
        blocks = {name: block.scaled(factor) for name, block in self.feedback}
        laws = Controller(angle=self.angle, deflection=self.deflection).scaled(factor)
        return laws | {"feedback": blocks} if blocks else laws


def as_overrides(model: dict[str, Any]) -> dict[str, Any]:
    """Return the overrides that replace a config's whole controller with `model`, the dump of a ControllerModel."""
    laws = {name: law for name, law in model.items() if name != "feedback"}
    return {"controller": laws or None, "feedback": model.get("feedback")}


def parse_declared_model(model: Any) -> ControllerModel:
    """Read the controller model that a `hello` message declares.

    Unknown keys are ignored. A value may have any shape whose meaning is clear, such as a number for a 1×1 matrix.
    """
    parts = declared.known_entries(model, ControllerModel.model_fields)
    if isinstance(parts, dict):
        for name in parts.keys() & CHANNELS:
            parts[name] = declared.reshaped(name, declared.known_entries(parts[name], Channel.model_fields))
        if isinstance(blocks := parts.get("feedback"), dict):
            parts["feedback"] = {
                declared.as_text(name): declared.reshaped_block(declared.known_entries(block, Block.model_fields))
                for name, block in blocks.items()
            }
    return ControllerModel.parse(parts, declared.SOURCE)
