"""Tuning a controller for a rig: the work of `hil design`."""
