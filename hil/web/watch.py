"""Keep the latest telemetry of a run for the dashboard, and reduce it to frames for the page."""

import base64
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from hil.numerics.arrays import Floats
from hil.telemetry.channel_charts import VOLTAGE_AXIS, motion_axis, sensor_charts, shunt_charts, voltage_charts
from hil.telemetry.payloads import Event, RunInfo, Stats
from hil.telemetry.signals import spectrum, thinned
from hil.web.charts import TIMINGS, bars
from hil.web.rig_features import rig_features
from hil.web.run_config import config_of
from hil.web.scales import rig_scales

_COMMON_SCOPES = ("tip_deflection", "tip_angle", "planned_deflection", "planned_angle", "beam_energy", "total_energy")
_KEPT_ROWS = 1 << 17
_KEPT_VALUES = 1 << 23  # a rig with many channels keeps fewer rows
_POINTS = 1000
_FRAME_POINTS = 40 * _POINTS  # and its curves have fewer points
_STALE_S = 1.5


class Watch:
    """A watch stores the latest samples, beam shapes, events and statistics of the run that the dashboard shows."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._heard = clock()
        self._begin(None)

    def _begin(self, info: RunInfo | None) -> None:
        self._info = info
        units = info["units"] if info else {}
        config = config_of(info) if info else None
        self._features = rig_features(info, config) if info else None
        voltages = voltage_charts(units) if not self._features or self._features["actuators"] else {}
        charts = {**voltages, **sensor_charts(units, units), **shunt_charts(units)}
        self.channels = {"voltage" if label == VOLTAGE_AXIS else label: curves for label, curves in charts.items()}
        """The charts of the run's actuators, sensors and shunts, by name."""
        self._scopes = [*_COMMON_SCOPES, *(column for curves in self.channels.values() for column in curves)]
        self._kept = ["time", "missed", *self._scopes]
        self._kept_rows = min(_KEPT_ROWS, _KEPT_VALUES // len(self._kept))
        self._rows = np.zeros((len(self._kept), 2 * self._kept_rows))
        self._count = 0
        self._scales = rig_scales(info, config, self.channels) if info else {}
        self._spectrum_of = "tip_deflection"
        if self._features and "tip" not in self._features["has"]:
            self._spectrum_of = next((name for name in self._scopes if name.startswith("reading_")), "tip_deflection")
        self._stats: Stats | None = None
        self._events: deque[Event] = deque(maxlen=40)
        self._shapes: deque[list[float]] = deque(maxlen=12)
        self._ended: str | None = None

    def take(self, topic: str, payload: Any) -> None:
        """Store one telemetry message. An "info" message starts a new run, and discards the old run's data."""
        self._heard = self._clock()
        if topic == "info":
            self._begin(payload)
        elif topic == "samples":
            self._add(np.array([payload[name][-self._kept_rows :] for name in self._kept]))
        elif topic == "shape":
            self._shapes.append(payload["deflection"])
        elif topic == "stats":
            self._stats = payload
        elif topic == "events":
            self._events.append({key: payload[key] for key in ("number", "kind", "time", "message")})
            self._ended = payload["message"] if payload["kind"] == "ended" else self._ended

    def _add(self, columns: Floats) -> None:
        kept = self._kept_rows
        if self._count + columns.shape[1] > 2 * kept:
            self._rows[:, :kept] = self._rows[:, self._count - kept : self._count]
            self._count = kept
        self._rows[:, self._count : self._count + columns.shape[1]] = columns
        self._count += columns.shape[1]

    def frame(self, window: float) -> dict[str, Any]:
        """Return the data that the page shows for the last `window` seconds. Arrays are float64, encoded in base64."""
        info = self._info
        age = self._clock() - self._heard
        if info is None:
            return {"run": None}
        config, time_step = info["config"], info["time_step"]
        first = max(self._count - int(min(window / time_step + 1.5, self._kept_rows)), 0)
        trace = dict(zip(self._kept, self._rows[:, first : self._count], strict=True))
        ago = trace["time"] - trace["time"][-1:]
        points = min(_POINTS, _FRAME_POINTS // len(self._scopes))
        series = {name: thinned(ago, trace[name], points) for name in self._scopes}
        series["amplitude"] = spectrum(trace[self._spectrum_of], time_step, _POINTS // 2)
        when, missed = thinned(ago, trace["missed"], _POINTS)
        series["missed"] = when[missed > 0], 0 * when[missed > 0]
        return {
            **{key: info[key] for key in ("run", "name", "time_step", "places", "lockstep")},
            "coupling": config["loop"]["coupling"],
            "rig": self._features,
            "spectrum_axis": motion_axis(self._spectrum_of, info["units"]),
            "channels": self.channels,
            "scales": self._scales,
            "age": age,
            "stale": age > _STALE_S + 2 * time_step / config["service"]["speed"],
            "ended": self._ended,
            "stats": self._stats,
            "events": list(self._events),
            "shapes": list(self._shapes),
            "series": {name: {"x": _packed(x), "y": _packed(y)} for name, (x, y) in series.items()},
            "bars": {name: bars(self._stats and self._stats[f"{name}_histogram"]) for name in TIMINGS},
        }


def _packed(values: Floats) -> str:
    return base64.b64encode(values.astype("<f8").tobytes()).decode()
