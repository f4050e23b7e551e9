"""A TOML file as people type it: other letter case and word breaks, and the slips that TOML itself refuses."""

import re
from typing import Any

# Keys whose values are one of a few words, and what joins the parts of such a word.
_CHOICES = dict.fromkeys(
    ("coupling", "integrator", "wiring", "role", "electrode", "late_policy", "overrun_policy"), "-"
)
_CHOICES |= dict.fromkeys(("command", "target", "kind", "part", "channel", "direction"), "-")
_CHOICES |= dict.fromkeys(("signal", "cause"), "_")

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
    """With the manual's spelling of keys and choices. Raises a ValueError if two keys turn out to be one."""
    if isinstance(data, list):
        return [respelt(item, key) for item in data]
    if isinstance(data, dict):
        spelt: dict[str, str] = {}
        for given in data:
            if (other := spelt.setdefault(_key(given), given)) != given:
                raise ValueError(f"it has both {other!r:.60} and {given!r:.60}, which are the same key")
        return {name: respelt(data[given], name.rpartition(".")[2]) for name, given in spelt.items()}
    if key in _CHOICES and isinstance(data, str) and not re.search(r"\d", data):
        return re.sub(r"[\s_–-]+", _CHOICES[key], data.strip().lower())
    return data


def _key(given: str) -> str:
    return re.sub(r"(?<![^.])a$", "A", re.sub(r"[\s-]+", "_", given.strip().lower()))


def check_lists(text: str) -> None:
    """[1,0, 350,0] is valid TOML, but not what was meant. Raises a ValueError."""
    for code in re.findall(r"""(?m)^[^#"'\n]+""", text):
        for items in re.findall(r"\[[-+0-9eE, ]+\]", code):
            if re.search(r"\d,\d", items) and re.search(r", +[-+\d]", items):
                raise ValueError(f"{items:.80} may have decimal commas; write points, and a space after every comma")


def likely_slip(text: str, complaint: str) -> str:
    """The line that tomllib complains of and what is probably wrong with it, to follow the complaint."""
    lines, place = text.split("\n"), re.search(r"at line (\d+)", complaint)
    line = lines[int(place[1]) - 1 if place else -1].strip()[:200]
    cause = next((cause for pattern, cause in _SLIPS.items() if re.search(pattern, line)), None)
    return f"; in {line[:80]!r}, {cause}" if cause else ""
