"""Read the unit of a column from a CSV file's header. A unit that is not understood is an error, never ignored."""

import re
from contextlib import suppress

from hil.config.units import unit_factor

_BRACKETS = re.compile(r"(.*?)\s*[(\[{<](.+)[)\]}>](.*)")
_BREAK = re.compile("[ _/.:=-]")
_IN_A_TITLE = re.compile(r"[(\[]([^()\[\]]{1,20})[)\]]|(?<![0-9])(?<![0-9] )(?<![^\W_])([numμck][smNg](?:/\w+)?)\b")
_LIKE_A_UNIT = re.compile(r"[numμckd]?(s|m|nm?|v|g)2?|[mμu]?secs?|min|lb[fs]?|kgf|ozf?|inch|mils?", re.IGNORECASE)
_LABELS = ("a", "d")  # in time_a, the "a" labels a channel and does not mean years
_NEAR = 2  # a heading within this many lines of the numbers must make sense; a higher line may be a title


def bare_name(heading: str) -> str:
    """Return a column's heading in lower case, without any unit in brackets."""
    match = _BRACKETS.fullmatch(heading)
    return (match[1] + match[3] if match else heading).casefold()


def column_factor(headings: list[str], titles: list[str], si: str) -> float:
    """Return the factor that converts a column's numbers to the unit `si`, or 1 if the header gives no unit.

    `headings` lists the column's cell in each header line. If several cells have a unit, the cell nearest to the
    numbers is used. A unit may be written as in "x (mm)", "x [mm]", "x_mm", "x/mm", "x in mm" or "mm".

    `titles` are the other lines above the numbers, which do not have one cell for each column. Raise a ValueError if no
    heading has a unit, but a title mentions a unit that would change the factor.
    """
    for height, heading in enumerate(reversed(headings)):
        try:
            if factor := _factor(heading, si, below_a_name=height < min(len(headings) - 1, _NEAR)):
                return factor
        except ValueError as error:
            if height < _NEAR:
                raise ValueError(f"in the heading {heading!r}, {error}") from None
    for title in titles:
        for name in map("".join, _IN_A_TITLE.findall(title[:400])):
            if _scales(name, si):
                raise ValueError(
                    f"the line {title!r:.80} has {name!r}, which may be a column's unit; give each column a heading "
                    f'that includes its unit, as in "name ({name})"'
                )
    return 1.0


def _scales(name: str, si: str) -> bool:
    """Return whether `name` is a unit that converts to `si` with a factor other than 1, as mm converts to m."""
    try:
        return len(name) > 1 and unit_factor(name, si) != 1
    except ValueError:
        return False


def _factor(heading: str, si: str, below_a_name: bool) -> float | None:
    """Return the factor from the unit in one heading to `si`, or None if the heading has no unit."""
    if match := _BRACKETS.fullmatch(heading):
        return _unit(match[2], heading, si)
    words = re.split(rf"{_BREAK.pattern}|(?<=[a-z]{{2}})(?=[A-Z])", heading[:80])
    alone = bool(_LIKE_A_UNIT.fullmatch(words[0])) and (len(words[0]) > 1 or heading == "g")
    endings = [heading[mark.end() :] for mark in _BREAK.finditer(heading[:80])]
    whole = [heading] if alone or below_a_name else []
    for ending in whole + [ending for ending in endings if ending not in _LABELS]:
        with suppress(ValueError):
            return _unit(ending.replace("_", " "), heading, si)
    if suspects := [word for word in (words if alone else words[1:]) if _LIKE_A_UNIT.fullmatch(word)]:
        raise ValueError(
            f"{suspects[0]!r} looks like a unit, but the heading gives no unit that converts to {si}; write the "
            f'heading as in "name ({si})"'
        )
    return None


def _unit(name: str, heading: str, si: str) -> float:
    if name in ("MM", "MS"):  # nobody means megametres or megasiemens
        name = name.lower()
    if heading.isupper() and name.startswith("M"):
        raise ValueError(
            f"{name!r} is in capitals, so it could be milli or mega; write the heading in mixed case, with m for milli "
            "or M for mega"
        )
    return unit_factor(name, si)
