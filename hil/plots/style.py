"""Create and save the figures of every plot. They do not use pyplot, and so need no display."""

import io
import warnings
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hil.host.files import replacing

DPI = 110


class InlineFigure(Figure):
    """A figure that a notebook can show, whichever Matplotlib backend is in use."""

    def _repr_png_(self) -> bytes:
        return image_bytes(self, "png")


def new_figure(
    title: str, rows: int, columns: int, row_height: float = 3.1, column_width: float = 5.5
) -> tuple[Figure, list[Axes]]:
    """Return a figure with a grid of panels, and the panels row by row. The sizes are in inches."""
    figure = InlineFigure(figsize=(column_width * columns, row_height * rows + 0.3), dpi=DPI, layout="constrained")
    figure.suptitle(title, parse_math=False)
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.ticklabel_format(scilimits=(-3, 4))
    return figure, axes


def save_figure(figure: Figure, path: Path) -> None:
    """Save a figure in the format that the ending of `path` names."""
    drawn = image_bytes(figure, path.suffix[1:].lower())  # Ctrl-C during the drawing then leaves no partial file
    with replacing(path) as file:
        file.write(drawn)


def image_bytes(figure: Figure, kind: str) -> bytes:
    """Draw a figure in a format such as "png", and return the file's contents."""
    drawn = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a character that the font lacks is drawn as a box
        if layout := figure.get_layout_engine():  # savefig would draw the whole figure twice to lay it out
            layout.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(drawn, format=kind, dpi="figure")
    return drawn.getvalue()
