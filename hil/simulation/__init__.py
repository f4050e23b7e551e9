"""The kernel, the rig, live changes and offline runs. Nothing here uses a socket or a clock."""
