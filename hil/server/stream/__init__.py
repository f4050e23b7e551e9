"""Carry telemetry from the tick to the output files and the telemetry socket."""
