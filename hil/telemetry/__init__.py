"""A run's output data: its trace and events, the ring that carries the rows, and the file formats."""
