"""Accept other spellings of keys and choices in a TOML file, and explain the typing mistakes that TOML refuses."""

import re
from typing import Any

from hil.config.commands import ALIASES
from hil.config.controller import CHANNELS
from hil.config.names import NAMED_TABLES

# The keys whose value is one of a few choices, each with the character that joins the words of a choice.
_CHOICES = dict.fromkeys(
    ("coupling", "integrator", "wiring", "role", "electrode", "late_policy", "overrun_policy"), "-"
)
_CHOICES |= dict.fromkeys(("command", "target", "kind", "part", "side", "direction"), "-")
_CHOICES |= dict.fromkeys(("signal", "cause"), "_")
# The tables whose keys are the user's own names. Those keep their spelling.
_OF_NAMES = (*NAMED_TABLES, "sensors", "actuators")
_BLOCK = "feedback.NAME"
_NAMED_COLUMN = re.compile(r"(?i)(reading|voltage|command|drive|feedforward|feedthrough|shunt_voltage)_(\w+)")

_SLIPS = {
    r"[“”„‘’]": "its quotes are curly; use straight ones",
    r'"[^"]*\\': "write a path with / or in single quotes, since \\ escapes in double ones",
    r"=\s*[-+]?\d+,\d": "write the number with a decimal point",
    r"=\s*[-+]?(\.\d|\d+\.(?!\d))": "a number needs a digit on each side of its point",
    r"=\s*[-+]?[\d.]+([eE][-+]?\d+)?(?![eE][-+]?\d)\s*[^\W\d_]": 'a number with a unit needs quotes, as in "50.8 mm"',
    r"=\s*[^\W\d_]": "a word needs quotes",
    r"[\u00a0−]": "it has a no-break space or a typeset minus sign; type it again",
}


def respelt(data: Any, key: str = "") -> Any:
    """Return `data` with its keys and named choices in the documented spelling, and with command aliases translated.

    For example, "Time-Step" becomes "time_step". `key` is the key whose value is `data`. Raise a ValueError if two keys
    of one table are spellings of the same key.
    """
    if isinstance(data, list):
        return [respelt(item, key) for item in data]
    if isinstance(data, dict):
        spelt: dict[str, tuple[str, str]] = {}
        for given in data:
            name, last = _dotted_key(given, key)
            if (other := spelt.setdefault(name, (given, last))[0]) != given:
                raise ValueError(f"it has both {other!r:.60} and {given!r:.60}, which are the same key")
        return {name: respelt(data[given], last) for name, (given, last) in spelt.items()}
    if not isinstance(data, str):
        return data
    if key in ("channel", "actuator", "sensors", "actuators"):
        return _name(data)
    if key == "signal" and (column := _NAMED_COLUMN.fullmatch(data.strip())):
        return f"{column[1].lower()}_{_name(column[2])}"
    if key in _CHOICES and not re.search(r"\d", data):
        choice = re.sub(r"[\s_–-]+", _CHOICES[key], data.strip().lower())
        return ALIASES.get(choice, choice) if key == "command" else choice
    return data


def _dotted_key(given: str, parent: str) -> tuple[str, str]:
    """Respell a key of the table `parent`. Return the key, and its last part, which is "" if that is a user's name.

    For the name of a feedback block, the last part is _BLOCK. The four matrices of a block are all in capitals.
    """
    parts = []
    for part in given.split("."):
        if parent in _OF_NAMES:
            parts.append(_name(part))
            parent = _BLOCK if parent == "feedback" else ""
        else:
            key = re.sub(r"[\s-]+", "_", part.strip().lower())
            parent = key.upper() if key == "a" or (parent == _BLOCK and key in ("b", "c", "d")) else key
            parts.append(parent)
    return ".".join(parts), parent


def _name(given: str) -> str:
    """Return a user's name as it is. Only the names of the paper's channels have other spellings."""
    return given.strip().lower() if given.strip().lower() in CHANNELS else given


def check_lists(text: str) -> None:
    """Raise a ValueError if a list seems to have decimal commas, as in [1,0, 350,0], which is valid TOML."""
    for code in re.findall(r"""(?m)^[^#"'\n]+""", text):
        for items in re.findall(r"\[[-+0-9eE, ]+\]", code):
            if re.search(r"\d,\d", items) and re.search(r", +[-+\d]", items):
                raise ValueError(
                    f"{items:.80} may have decimal commas; write decimals with a point, as in 1.5, and put a space "
                    "after every comma between items"
                )


def likely_slip(text: str, complaint: str) -> str:
    """Explain a TOML syntax error. `text` is the file's contents, and `complaint` is the error message of tomllib.

    Return a hint that quotes the bad line and names the likely mistake, or "" if no common mistake is recognised.
    """
    place = re.search(r"at line (\d+)", complaint)
    line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()[:200]
    cause = next((cause for pattern, cause in _SLIPS.items() if re.search(pattern, line)), None)
    return f"; in {line[:80]!r}, {cause}" if cause else ""
