"""The parts of a loop other than its controller."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hil.config.run import Loop
from hil.config.schema import Config, require_loop
from hil.control.interface import PlantInterface
from hil.numerics.arrays import Floats
from hil.plant.channels import Channels
from hil.plant.modes import modes_of
from hil.plant.placement import channels_of

_TELLING_MODES = 8


@dataclass(frozen=True, eq=False)
class Hardware:
    """The parts of the loop other than the controller: the beam's modes, the channels and the timing."""

    frequencies: Floats
    damping: Floats
    channels: Channels
    coordinates: Floats
    """The matrix that takes the modal displacements x to each coordinate that a channel reads or loads."""
    loop: Loop

    @property
    def interface(self) -> PlantInterface:
        return PlantInterface.of(self.loop, self.channels)

    @property
    def fingerprint(self) -> bytes:
        """A value that changes when a live command changes the modes.

        It has single precision, because two ways to the same tip mass may round the frequencies differently.
        """
        return self.frequencies[:_TELLING_MODES].astype(np.float32).tobytes()

    def timed(self, **keys: Any) -> "Hardware":
        """Return the same hardware with other values for some keys of `[loop]`."""
        return replace(self, loop=self.loop.model_copy(update=keys))


def hardware_of(config: Config, channels: Channels | None = None) -> Hardware:
    """Return the config's loop without its controller. If `channels` are given, they replace the config's channels."""
    modes = modes_of(config)
    channels = channels or channels_of(config)
    return Hardware(modes.frequencies, modes.damping, channels, channels.coordinates(modes), require_loop(config))
