"""Showing other people's text on a terminal, where an escape code could move the cursor and hide a result."""

import unicodedata


def printable(text: str, keep: str = "\n\t") -> str:
    """Return the text with each control character written out as an escape, except for those to `keep`."""
    if text.isprintable():
        return text
    return "".join(letter if _is_visible(letter) or letter in keep else ascii(letter)[1:-1] for letter in text)


def one_line(text: str) -> str:
    """Return a name or a path as printable text that cannot begin a line of its own."""
    return printable(text, keep="")


def _is_visible(letter: str) -> bool:
    return letter.isprintable() or unicodedata.category(letter) == "Zs"
