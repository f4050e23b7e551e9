"""A plant that is given as a table of modes, in place of a beam."""

from typing import Annotated

from pydantic import Field

from hil.config.beam import DampingRatio
from hil.config.chain import Frequency
from hil.config.names import Named
from hil.config.table import Number, Table

MAX_MODES = 4000


class ModalWeights(Named[Number]):
    """One mode's weight for each of the named sensors or actuators. The weight of a name that is left out is 0."""


class Mode(Table):
    """One entry of `[[modes]]`: a mass-normalised mode, with its shape at the tip, the sensors and the actuators."""

    frequency_hz: Annotated[Frequency, Field(le=1e12)]
    damping_ratio: DampingRatio = 0.0
    tip: Number = 0.0
    participation: Number = 0.0
    actuators: ModalWeights = ModalWeights()
    sensors: ModalWeights = ModalWeights()
