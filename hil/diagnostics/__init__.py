"""`hil probe`, which measures a controller, and `hil doctor`, which measures the machine."""
