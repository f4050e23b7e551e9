"""Keep the latest telemetry of a run for the dashboard, and reduce it to frames for the page."""

import base64
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from hil.numerics.arrays import Floats
from hil.telemetry.channel_charts import sensor_charts, voltage_curves
from hil.telemetry.columns import channel_columns
from hil.telemetry.payloads import Event, RunInfo, Stats
from hil.telemetry.signals import spectrum, thinned
from hil.web.charts import TIMINGS, bars
from hil.web.scales import rig_scales

_COMMON_SCOPES = ("tip_deflection", "tip_angle", "planned_deflection", "planned_angle", "beam_energy", "total_energy")
_KEPT_ROWS = 1 << 17
_POINTS = 1000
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
        self.channels = {"voltage": voltage_curves(units), **sensor_charts(units, units)}
        """The charts of the run's actuators and sensors, by name."""
        self._scopes = [*_COMMON_SCOPES, *(column for curves in self.channels.values() for column in curves)]
        self._kept = ["time", "missed", *self._scopes]
        self._rows = np.zeros((len(self._kept), 2 * _KEPT_ROWS))
        self._count = 0
        self._scales = rig_scales(info) if info else {}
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
            self._add(np.array([payload[name][-_KEPT_ROWS:] for name in self._kept]))
        elif topic == "shape":
            self._shapes.append(payload["deflection"])
        elif topic == "stats":
            self._stats = payload
        elif topic == "events":
            self._events.append({key: payload[key] for key in ("number", "kind", "time", "message")})
            self._ended = payload["message"] if payload["kind"] == "ended" else self._ended

    def _add(self, columns: Floats) -> None:
        if self._count + columns.shape[1] > 2 * _KEPT_ROWS:
            self._rows[:, :_KEPT_ROWS] = self._rows[:, self._count - _KEPT_ROWS : self._count]
            self._count = _KEPT_ROWS
        self._rows[:, self._count : self._count + columns.shape[1]] = columns
        self._count += columns.shape[1]

    def frame(self, window: float) -> dict[str, Any]:
        """Return the data that the page shows for the last `window` seconds. Arrays are float64, encoded in base64."""
        info = self._info
        age = self._clock() - self._heard
        if info is None:
            return {"run": None}
        config, time_step = info["config"], info["time_step"]
        first = max(self._count - int(min(window / time_step + 1.5, _KEPT_ROWS)), 0)
        trace = dict(zip(self._kept, self._rows[:, first : self._count], strict=True))
        ago = trace["time"] - trace["time"][-1:]
        series = {name: thinned(ago, trace[name], _POINTS) for name in self._scopes}
        series["amplitude"] = spectrum(trace["tip_deflection"], time_step, _POINTS // 2)
        when, missed = thinned(ago, trace["missed"], _POINTS)
        series["missed"] = when[missed > 0], 0 * when[missed > 0]
        return {
            **{key: info[key] for key in ("run", "name", "time_step", "places", "lockstep")},
            "coupling": config["loop"]["coupling"],
            "actuators": list(channel_columns("voltage", info["columns"])),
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
