"""The former home of hil.telemetry.payloads. New code imports that module."""

from typing import Any

from hil.telemetry.payloads import PLACES, Notify, as_json, ending, event, run_info

__all__ = ["PLACES", "Note", "Notify", "as_json", "ending", "event", "run_info"]

Note = dict[str, Any]
