"""Read the config that a run's description holds."""

from contextlib import suppress

from hil.config.schema import Config, build_config
from hil.errors import InputError
from hil.telemetry.payloads import RunInfo


def config_of(info: RunInfo) -> Config | None:
    """Return the config of a run, or None if it is unreadable here, as the config of a later release may be."""
    if not _names_a_file(info["config"]):  # A stream must not make this process open a file.
        with suppress(InputError):
            return build_config(info["config"], {}, "the run's config")
    return None


def _names_a_file(value: object) -> bool:
    """Say whether a table has a `file` key with a path. A patch, a sensor or an actuator may also be named "file"."""
    if isinstance(value, dict):
        named = not isinstance(value.get("file", {}), dict | float)
        return named or any(map(_names_a_file, value.values()))
    return isinstance(value, list | tuple) and any(map(_names_a_file, value))
