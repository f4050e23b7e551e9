"""A rig that the caller steps one tick at a time, with no socket, thread or clock."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hil.config.run import Loop
from hil.config.schema import Config, require_loop
from hil.errors import InputError, TrippedError
from hil.numerics.arrays import Floats
from hil.numerics.jit import compiled, entry_point
from hil.plant.disturbances import build_disturbances
from hil.plant.sensor import build_sensors
from hil.simulation.delay_line import entry_for
from hil.simulation.kernel import RUNNING, KernelState, run
from hil.simulation.rig import Rig
from hil.telemetry.trace import Memory, RecentRows, Trace

_DONE, _ROWS_FULL, _TRIPPED, _NOT_FINITE = range(4)
_NUMBER_KINDS = "fiu"  # NumPy's letters for floats and whole numbers


@compiled
def _exchange(kernel: KernelState, count: int, volts: Floats, readings: Floats) -> int:
    """File `volts` as the present tick's answer, take `count` ticks (0 or 1), and fill in the new `readings`.

    The answer takes the place of the law's in the kernel's delay line, so it acts after the config's delay.
    """
    state = kernel.states[0]
    for index in range(count * len(volts)):
        if not math.isfinite(volts[index]):
            return _NOT_FINITE
    for index in range(count * len(volts)):
        entry_for(kernel.answers, state["tick"])[index] = volts[index]
    status = run(kernel, count, True, False)
    for index in range(len(readings)):
        readings[index] = entry_for(kernel.readings, state["tick"])[index]
    if status != RUNNING:
        return _TRIPPED
    return _ROWS_FULL if state["row"] == len(kernel.rows) else _DONE


class SteppedRig:
    """A rig whose voltages come from the caller. The config's own controller is ignored."""

    def __init__(self, config: Config, *, feedthrough: ArrayLike | None = None, max_rows: int | None = None) -> None:
        if max_rows is not None and not (_is_whole(max_rows) and max_rows >= 1):
            raise InputError(f"max_rows is {max_rows!r:.40}; it must be a whole number of at least 1, or None")
        self._config = config
        self._max_rows = max_rows
        self._rig = rig = Rig(config)
        self._kernel = rig.kernel
        self._volts = np.zeros(len(rig.channels.actuators))
        self._readings = np.zeros(len(rig.channels.sensors))
        if feedthrough is not None:
            self._set_feedthrough(feedthrough)
        self._kernel.states["answered"] = True
        self._exchange = entry_point(_exchange, self._kernel, 1, self._volts, self._readings)
        left_out = (self._kernel.rows, self._kernel.points)  # both can be large, and a reset needs neither
        arrays = [one for one in _arrays_in(self._kernel) if one.size and not any(one is other for other in left_out)]
        self._state_bytes = [array.view(np.uint8).data.cast("B") for array in arrays]
        self._initial_bytes = [bytes(view) for view in self._state_bytes]
        self.reset()

    @property
    def config(self) -> Config:
        """The config from which the plant was built."""
        return self._config

    @property
    def sensors(self) -> list[str]:
        """The sensors' names, in the order of the readings."""
        return [sensor.name for sensor in self._rig.channels.sensors]

    @property
    def sensor_units(self) -> list[str]:
        """The unit of each reading. It is "" if the sensor does not say its unit."""
        return [sensor.unit for sensor in self._rig.channels.sensors]

    @property
    def actuators(self) -> list[str]:
        """The actuators' names, in the order of the voltages."""
        return [actuator.name for actuator in self._rig.channels.actuators]

    @property
    def time_step(self) -> float:
        """The length of one tick, in seconds."""
        return self._rig.time_step

    @property
    def tick(self) -> int:
        """The number of steps since the last reset."""
        return self._rig.tick

    @property
    def time(self) -> float:
        """The simulated seconds since the last reset."""
        return self._rig.tick * self._rig.time_step

    @property
    def readings(self) -> Floats:
        """A copy of the present tick's readings."""
        return self._readings.copy()

    @property
    def trip_cause(self) -> str | None:
        """A sentence about the limit that has tripped, or None."""
        return self._rig.trip_cause

    @property
    def trace(self) -> Trace:
        """A NumPy array for each trace column, with one row for each tick since the last reset.

        Later steps and resets do not change the arrays.
        """
        self._rig.flush()
        return self._rows.finish(self._rig.columns)

    @property
    def units(self) -> dict[str, str]:
        """The unit of each trace column."""
        return dict(self._rig.layout.units)

    def reset(self, *, seed: int | None = None) -> Floats:
        """Go back to tick 0, start a new trace, and return the first readings.

        `seed` replaces the config's `loop.seed` until the next reset. One seed always gives the same noise.
        """
        loop = None if seed is None else self._loop_with(seed)
        self._restore(self._initial_bytes)
        if loop:
            self._kernel.sensors["key"] = build_sensors(self._rig.channels, loop.time_step, loop.seed)["key"]
            self._kernel.sources["key"] = build_disturbances(self._config.disturbances, loop, self.actuators)[0]["key"]
        width = len(self._rig.columns)
        self._rows = Memory(None, width) if self._max_rows is None else RecentRows(self._max_rows, width)
        self._rig.on_rows = self._rows.add
        self._exchange(self._kernel, 0, self._volts, self._readings)
        return self._readings.copy()

    def step(self, volts: ArrayLike) -> Floats:
        """Answer the present readings with one voltage for each actuator, take one tick, and return the new readings.

        The voltages act `loop.delay_ticks` ticks later. Voltages that cannot be used raise an InputError, and the plant
        stays as it was. If a limit trips, this step and every later step raise a TrippedError, until `reset` is called.
        """
        self._volts[:] = self._for_each_actuator(volts, "volts")
        outcome = self._exchange(self._kernel, 1, self._volts, self._readings)
        if outcome == _ROWS_FULL:
            self._rig.flush()
        elif outcome == _NOT_FINITE:
            self._check_finite(self._volts, "volts")
        elif outcome == _TRIPPED:
            raise TrippedError(f"the plant has tripped: {self.trip_cause}; call reset() to start again")
        return self._readings.copy()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at tick {self.tick}, sensors {self.sensors}, actuators {self.actuators}>"

    def __getstate__(self) -> dict[str, Any]:
        """Return what `copy` and `pickle` need to build an independent plant that is at the same tick."""
        self._rig.flush()
        return {
            "config": self._config,
            "options": {"feedthrough": self._rig.feedthrough or None, "max_rows": self._max_rows},
            "state": [bytes(view) for view in self._state_bytes],
            "readings": self.readings,
            "rows": self._rows.rows,
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        SteppedRig.__init__(self, saved["config"], **saved["options"])
        self._restore(saved["state"])
        self._readings[:] = saved["readings"]
        self._rows.add(saved["rows"])
        self._kernel.rows[0] = saved["rows"][-1]  # the summary reads the last row from there

    def _restore(self, contents: list[bytes]) -> None:
        for view, content in zip(self._state_bytes, contents, strict=True):
            view[:] = content

    def _loop_with(self, seed: Any) -> Loop:
        keys = require_loop(self._config).model_dump()
        return Loop.parse({**keys, "seed": int(seed) if _is_whole(seed) else seed}, "reset")

    def _set_feedthrough(self, given: ArrayLike) -> None:
        rig = self._rig
        values = self._for_each_actuator(given, "feedthrough").astype(float)
        self._check_finite(values, "feedthrough")
        if values.any() and rig.interface.coupling != "implicit":
            raise InputError('a feedthrough acts within the tick, so it needs loop.coupling = "implicit"')
        for actuator, value in zip(rig.channels.actuators, values, strict=True):
            if value and actuator.paired_sensor is None:
                raise InputError(f"the feedthrough of {actuator.name} must be 0, because no sensor is paired with it")
        if not rig.can_apply(values.tolist()):
            raise InputError(f"the feedthrough {values.tolist()} makes the implicit step singular; change it")
        rig.set_feedthrough(values.tolist())

    def _for_each_actuator(self, given: Any, name: str) -> Floats:
        """Return `given` as a flat array with a number for each actuator. `name` is the argument's name."""
        try:
            values = np.asarray(given)
        except (TypeError, ValueError, RuntimeError):  # such as a ragged list, or a tensor that tracks its gradient
            values = np.asarray(None)
        if values.dtype.kind not in _NUMBER_KINDS:
            cause = "which is not a list, tuple or array of real numbers"
        elif values.shape == self._volts.shape:
            return values
        elif values.size != len(self._volts):
            cause = f"which has {values.size} {'value' if values.size == 1 else 'values'}"
        elif values.squeeze().ndim > 1:
            cause = f"which is a matrix of shape {values.shape}"
        else:
            return values.ravel()
        wanted = f"one number for each actuator: {', '.join(self.actuators)}"
        remedy = wanted if self.actuators else "an empty list, because the rig has no actuator"
        raise InputError(f"{name} is {given!r:.80}, {cause}; give {remedy}")

    def _check_finite(self, values: Floats, name: str) -> None:
        for actuator, value in zip(self.actuators, values, strict=True):
            if not math.isfinite(value):
                raise InputError(f"at tick {self.tick}, {name} has {value} for {actuator}; it must be a finite number")


def _is_whole(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _arrays_in(nested: tuple[Any, ...]) -> Iterator[np.ndarray]:
    """Yield each array of a tuple, and of the tuples inside it."""
    for item in nested:
        yield from _arrays_in(item) if isinstance(item, tuple) else [item]
