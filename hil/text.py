"""Prepare text for a terminal. In untrusted text, an escape code could move the cursor and hide a result."""

import unicodedata
from collections.abc import Iterable


def printable(text: str, keep: str = "\n\t") -> str:
    """Return `text` with each control character replaced by its escape sequence, as Python writes it.

    The characters in `keep` are not replaced.
    """
    if text.isprintable():
        return text
    return "".join(letter if _is_visible(letter) or letter in keep else ascii(letter)[1:-1] for letter in text)


def one_line(text: str) -> str:
    """Return `text` with every control character escaped, including line breaks, so that it prints on one line."""
    return printable(text, keep="")


def table(rows: list[tuple[str, str]]) -> str:
    """Format labels and their values as indented, aligned lines."""
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"  {label:<{width}}  {value}" for label, value in rows)


def _is_visible(letter: str) -> bool:
    return letter.isprintable() or unicodedata.category(letter) == "Zs"


def verified_label(verified: bool, proof: str | None) -> str:
    """Return the words for a controller's verdict. Older plants and recordings name no `proof`, and know only SPR."""
    return "UNVERIFIED" if not verified else "verified SPR" if proof in (None, "spr") else "verified stable"


def counted(amount: int, noun: str) -> str:
    """Return a number with its noun, as in "1 sensor" and "8 sensors"."""
    return f"{amount} {noun}{'' if amount == 1 else 's'}"


def listed(items: Iterable[object]) -> str:
    """Join items as a sentence does, as in "a, b and c"."""
    words = [str(item) for item in items]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
