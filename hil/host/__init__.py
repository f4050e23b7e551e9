"""What the processes ask of the operating system: real-time settings, children, clean-up, signals and logging."""
