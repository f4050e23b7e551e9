"""The tick's thread: the real-time loop, its deadlines and the model monitor."""
