"""Every plot. This package, and Matplotlib with it, is loaded only when a plot is drawn."""

from hil.libraries import load_matplotlib

load_matplotlib()
