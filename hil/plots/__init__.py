"""The Matplotlib plots. This package is imported only when a plot is drawn, because it loads Matplotlib."""

from hil.libraries import load_matplotlib

load_matplotlib()
