"""This package holds scenarios, the pytest plugin and sweeps. pytest loads this file, so it imports nothing."""
