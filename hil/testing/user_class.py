"""Load a user's Python class, and call it as the controller."""

import importlib
import importlib.util
import sys
import sysconfig
import traceback
from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import msgpack

from hil.errors import HilError, InputError
from hil.link.messages import LARGEST_VALUE, PAIRS
from hil.link.welcome import Welcome
from hil.text import counted, listed

_PAIR = len(PAIRS.sensors)
_NOT_NUMBERS = (str, bytes, bytearray, Mapping, Set)  # each can be unpacked, or read as a float, by accident
_OUR_PACKAGES = ("hil", "firmware_bridge")

_loaded_before: dict[Path, set[str]] = {}  # a controller's folder → the modules that were there before it


@contextmanager
def _blaming(what: str, kind: type[HilError] = HilError) -> Iterator[None]:
    """Turn an exception in the user's code into a HilError that names `what` and the line that raised it."""
    try:
        yield
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        theirs = [frame for frame in traceback.extract_tb(error.__traceback__)[2:] if "importlib" not in frame.filename]
        place = f" ({theirs[-1].filename}, line {theirs[-1].lineno})" if theirs else ""
        raise kind(f"{what} raised {type(error).__name__}: {error}{place}") from error


def is_loaded(name: Any) -> bool:
    """Say whether `name` is a class object, or is package.module:Class with the module already imported.

    For FILE.py:Class, the result is False even if the file was loaded before.
    """
    return not isinstance(name, str) or name.rpartition(":")[0] in sys.modules


def load_class(name: Any) -> Any:
    """Return the class that FILE.py:Class or package.module:Class names. A class itself is returned unchanged."""
    found = name
    if isinstance(name, str):
        place, _, attribute = name.rpartition(":")
        if not (place and attribute.isidentifier()):
            raise InputError(f"the controller is {name!r}; write FILE.py:Class or package.module:Class")
        if (found := getattr(_module(place), attribute, None)) is None:
            raise InputError(f"{place} has no {attribute}; check the name of the class")
    if type(found).__module__.startswith("control."):
        raise InputError("the controller is a python-control system, and not a class; use config.with_feedback(system)")
    if not callable(found):
        raise InputError(f"the controller {name!r:.80} is not a class")
    return found


def _module(place: str) -> Any:
    path = Path(place).resolve()
    if place.endswith(".py") and not path.is_file():
        raise InputError(f"{place}: there is no such file")
    if place in sys.modules:
        return sys.modules[place]
    folder = str(path.parent if place.endswith(".py") else Path.cwd())
    if folder not in sys.path:
        sys.path.append(folder)  # last, so that a control.py there hides no library
    _loaded_before.setdefault(Path(folder), set(sys.modules))
    with _blaming(f"loading {place}", InputError):
        if not place.endswith(".py"):
            return importlib.import_module(place)
        spec = importlib.util.spec_from_file_location(f"hil_controller_{path.stem}", path)
        assert spec and spec.loader
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module


def source_files(kind: Any) -> list[str]:
    """Return the paths of a loaded class's source file, and of the modules that it has imported from its own folder."""
    own = getattr(sys.modules.get(getattr(kind, "__module__", "")), "__file__", None)
    return sorted({*user_modules().values(), *filter(None, [own])})


def user_modules() -> dict[str, str]:
    """Return the source file of each module that a controller has imported from its own folder, by module name."""
    found: dict[str, str] = {}
    for folder, before in _loaded_before.items():
        for name in sys.modules.keys() - before:
            file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
            if isinstance(file, str) and file.startswith(str(folder)) and file.endswith(".py"):
                library = "-packages" in file or file.startswith(sysconfig.get_path("stdlib"))
                if not library and name.partition(".")[0] not in _OUR_PACKAGES:
                    found[name] = file
    return found


def forget_classes() -> None:
    """Unload the users' modules, so that the next run imports their latest code and has no old state."""
    for name in user_modules():
        del sys.modules[name]
    _loaded_before.clear()
    importlib.invalidate_caches()


class UserClass:
    """This adapter lets a LocalLink call a user's controller class.

    An exception or an invalid answer from the class becomes a HilError, whose message says where it happened.

    On a rig with at most two sensors and two actuators, a class gets pairs, as a protocol 1 controller does. A class
    with the attribute `protocol = 2` gets exactly the rig's readings there too, as every class does on a larger rig.
    """

    def __init__(self, kind: Any) -> None:
        self._kind = kind
        self.name = getattr(kind, "__name__", "the controller")
        with _blaming(f"{self.name}.model", InputError):
            model = msgpack.packb(getattr(kind, "model", None), default=lambda value: value.tolist())
        self.model = msgpack.unpackb(model, strict_map_key=False)
        self.tunable = False
        protocol = getattr(kind, "protocol", None)
        self._knows_names = isinstance(protocol, int) and protocol == 2

    def start(self, plant: Welcome) -> tuple[float, ...] | None:
        sensors, actuators = plant.slots.sensors, plant.slots.actuators
        if isinstance(self.model, dict) and not self._knows_names:
            self._check_order(plant)
        in_pairs = not self._knows_names and max(len(sensors), len(actuators)) <= _PAIR
        self._actuators = actuators
        self._no_sensors = (0.0,) * (_PAIR - len(sensors)) * in_pairs
        self._no_actuators = (0.0,) * (_PAIR - len(actuators)) * in_pairs
        told = SimpleNamespace(
            time_step=plant.time_step,
            coupling=plant.coupling,
            delay_ticks=plant.delay_ticks,
            sensor_gain=[*plant.sensor_gain, *self._no_sensors],
            actuator_gain=[*plant.actuator_gain, *self._no_actuators],
            sensors=list(sensors),
            sensor_units=list(plant.sensor_units),
            actuators=list(actuators),
        )
        with _blaming(f"{self.name}(plant)"):
            self._instance = self._kind(told)
        feedthrough = getattr(self._instance, "feedthrough", None)
        return None if feedthrough is None else self._for_each_actuator(feedthrough, "feedthrough is")

    def answer(self, tick: int, readings: tuple[float, ...], elapsed: int) -> tuple[float, ...]:
        with _blaming(f"at tick {tick}, {self.name}.answer"):
            volts = self._instance.answer(tick, readings + self._no_sensors)
        return self._for_each_actuator(volts, f"answer at tick {tick} gave")

    def tune(self, tuning: dict[str, Any]) -> None:
        """Do nothing. A class never declares that it is tunable, so the plant never sends it a `tune` message."""

    def _check_order(self, plant: Welcome) -> None:
        """Raise an InputError if the class's model drives a channel that is not where a pair would have it."""
        if misplacement := plant.slots.misplacement(name for name in PAIRS.sensors if self.model.get(name)):
            raise InputError(
                f"in {self.name} {misplacement}; put angle first and deflection second in the config, or give the "
                "class the attribute protocol = 2 and find its channels in plant.sensors and plant.actuators"
            )

    def _for_each_actuator(self, values: Any, what: str) -> tuple[float, ...]:
        """Return a number for each actuator. A class that gets pairs may also give a pair."""
        count = len(self._actuators)
        most = count + len(self._no_actuators)
        given = ""
        try:
            items = tuple(islice(values, most + 1))  # a generator may have no end
            if not any(isinstance(item, _NOT_NUMBERS) for item in (values, *items)):
                numbers = tuple(map(float, items))
                if len(numbers) not in (count, most):
                    given = f", which has {counted(len(values), 'value')}"
                elif all(abs(value) <= LARGEST_VALUE for value in numbers):
                    return numbers[:count]
        except Exception:  # a generator or a __float__ of the user's can raise any error
            pass
        amount = "two finite numbers" if count == _PAIR else counted(count, "finite number")
        names = listed(self._actuators)
        raise HilError(
            f"{self.name}.{what} {values!r:.80}{given}; "
            f"it must be {amount}{'' if count == _PAIR else ' in a list'}, for {names or 'a rig with no actuator'}"
        )
