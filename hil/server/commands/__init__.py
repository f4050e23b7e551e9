"""Live commands, from the command socket to the tick."""
