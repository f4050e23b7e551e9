"""Reading a text file that a person saved."""

import codecs
import re
from pathlib import Path

from hil.errors import InputError


def _another_script(text: str) -> bool:
    """Return whether `text`, which was decoded as Windows-1252, was probably saved in another encoding.

    Cyrillic or Chinese text that is decoded as Windows-1252 has many accented letters in a row. Words in Western
    languages do not.
    """
    values = (line.partition("#")[0].partition("=")[2] for line in text.splitlines())
    return any(re.search(r"[^\x00-\x7f]{4}", value) for value in values)


def read_text(path: Path, most_mib: int) -> str:
    """Read a text file of at most `most_mib` MiB, in UTF-8, UTF-16 with a byte-order mark, or Windows-1252."""
    try:
        with path.open("rb") as file:
            data = file.read((most_mib << 20) + 1)
    except OSError as error:
        raise InputError(f"{path}: it cannot be read: {error.strerror}") from None
    if len(data) > most_mib << 20:
        raise InputError(f"{path}: it is larger than {most_mib} MiB")
    marked_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ["utf-16"] if marked_utf16 else ["utf-8-sig", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text and not (encoding == "cp1252" and _another_script(text)):
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path}: it is not text in a known encoding; save it as UTF-8")
