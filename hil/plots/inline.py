"""Pieces of HTML for a notebook. Each function escapes the text that it is given, so a user's text stays text."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

from hil.plots.style import image_bytes
from hil.text import printable

# The notebook's theme sets the colours. It also aligns cells to the right, which does not suit sentences.
_CELL = "text-align: left; vertical-align: top; padding: 0.25em 0.75em; white-space: pre-line"


def html_table(rows: Iterable[Sequence[object]], headings: Sequence[str] = ()) -> str:
    """Return a table. The first cell of each row is its label, and a line break in a cell is kept."""
    head = "".join(_cell("th", heading) for heading in headings)
    body = "".join(
        f"<tr>{_cell('th', label)}{''.join(_cell('td', value) for value in values)}</tr>" for label, *values in rows
    )
    head = f"<thead><tr>{head}</tr></thead>" if head else ""
    return f'<table style="margin-left: 0; table-layout: auto">{head}<tbody>{body}</tbody></table>'


def html_paragraph(text: str, bold: bool = False) -> str:
    """Return a paragraph of plain text."""
    return f"<p><strong>{_safe(text)}</strong></p>" if bold else f"<p>{_safe(text)}</p>"


def html_figure(figure: Figure, description: str) -> str:
    """Return a figure as an image that needs no file. `description` is for a reader who cannot see the image."""
    data = base64.b64encode(image_bytes(figure, "png")).decode()
    return f'<img src="data:image/png;base64,{data}" alt="{_safe(description)}" style="max-width: 100%">'


def html_block(*pieces: str) -> str:
    """Join pieces of HTML into the result of a `_repr_html_`. The classes keep MathJax from reading $ as maths."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(pieces)}</div>'


def _cell(tag: str, value: object) -> str:
    return f'<{tag} style="{_CELL}">{_safe(str(value))}</{tag}>'


def _safe(text: str) -> str:
    return escape(printable(text))
