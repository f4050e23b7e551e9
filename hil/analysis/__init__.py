"""Analyses that need no run of the rig. They do no I/O and read no clock."""
