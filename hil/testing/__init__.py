"""This package contains scenarios, the pytest plugin and sweeps.

pytest loads this file for every test suite, so the file imports nothing.
"""
