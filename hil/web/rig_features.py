"""Find what a rig has, so that the dashboard shows only the charts and the controls that apply to it."""

from typing import TypedDict

from hil.config.conflicts import departures_from_the_paper
from hil.config.controller import CHANNELS
from hil.config.schema import Config
from hil.config.wiring import why_unreached
from hil.plant.piezo import gains
from hil.plant.placement import channels_of
from hil.telemetry.columns import channel_columns
from hil.telemetry.payloads import RunInfo


class RigFeatures(TypedDict):
    """What one rig has."""

    has: list[str]
    """The words that the page's elements may name in `data-needs`."""
    sensors: list[str]
    actuators: list[str]
    """The names of the sensors and of the actuators that take a fault."""
    laws: list[str]
    """Those of the paper's channels that the rig has. They are the only channels that `[controller]` drives."""


def rig_features(info: RunInfo, config: Config | None) -> RigFeatures:
    """Return the features of a run's rig. If the config is unknown, offer everything, and let the plant refuse."""
    sensors, actuators = (list(channel_columns(signal, info["columns"])) for signal in ("reading", "voltage"))
    has = dict.fromkeys(("beam", "tip", "base", "moves", "faults"), True)
    if config:
        channels = channels_of(config)
        absent = {one.name for one in channels.sensors if not one.gain}
        sensors = [name for name in sensors if name not in absent]
        absent = {one.name for one in channels.actuators if not one.gain}
        actuators = [name for name in actuators if name not in absent]
        has["beam"] = not config.modes
        has["tip"] = not why_unreached(config, "tip-force")
        has["base"] = not why_unreached(config, "base-acceleration")
        has["moves"] = any(gains(config)[1]) and not departures_from_the_paper(config)
        has["faults"] = info["config"]["loop"]["coupling"] == "sampled"
    has |= {"sensor": bool(sensors), "two-sensors": len(sensors) > 1, "actuator": bool(actuators)}
    has["loads"] = has["tip"] or has["base"] or has["actuator"]
    return {
        "has": [word for word, present in has.items() if present],
        "sensors": sensors,
        "actuators": actuators,
        "laws": [name for name in CHANNELS if name in actuators],
    }
