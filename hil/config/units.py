"""Convert quantities that are written with a unit, as in "50.8 mm". Pint is imported only when one is found."""

import math
import re
import unicodedata
from functools import cache, lru_cache, partial
from typing import Any

from pydantic import BeforeValidator

NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_QUANTITY = re.compile(rf"({NUMBER})\s*(.*)")
_DECIMAL_COMMA = re.compile(r"^(?![-+]?[1-9][0-9]{0,2},[0-9]{3}(?![0-9]))([-+]?[0-9]+),(?=[0-9])")
# These units are clear in any letter case. Nobody means megamolar by MM, but MHZ could be milli or mega.
_ANY_CASE = {
    name.lower(): name for name in ("Hz", "kHz", "Pa", "kPa", "GPa", "kg", "cm", "um", "us", "in", "deg", "rad")
}
_CAPITALS = {"MM": "mm", "MS": "ms", "S": "s", "M": "m", "G": "g"}
_NEVER_MEANT = {"Mm": "mm", "Ms": "ms", "gr": "g"}  # pint has megametres, megaseconds and grains
_POWER = re.compile(r"(?<=[^\W\d_])(?:\^|\*\*)?(-?[0-9])")
# Pint evaluates arithmetic, so it is shown nothing but names, one-digit powers, products and quotients.
_WITHOUT_POWERS = re.compile(r"(1 ?/)?(?:[^\W\d]|[ °%/()]|\*(?!\*))+")


def unit(si: str) -> BeforeValidator:
    """Return a field validator that converts text with a unit to `si`. A plain number is taken to be in `si`."""
    return BeforeValidator(partial(to_si, si=si))


def to_si(value: Any, si: str) -> Any:
    """Convert text such as "50.8 mm" to a number in the unit `si`. Return any value that is not text unchanged."""
    if not isinstance(value, str):
        return value
    match = _QUANTITY.fullmatch(_DECIMAL_COMMA.sub(r"\1.", plain_text(value))) if len(value) <= 80 else None
    if not match or not match[2]:
        plain = "a number with no quotes" + (" and a decimal point" if "," in value else "")
        example = si.replace("dimensionless", "%")
        raise ValueError(f'is {value!r:.60}; it must be {plain}, or have a unit, as in "2.5 {example}"')
    if match[2].startswith(","):
        raise ValueError(
            f"is {value!r}; its comma could mark decimals or thousands, so use a point for decimals, and no separator "
            "for thousands"
        )
    try:
        return float(f"{float(match[1]) * unit_factor(match[2], si):.15g}")  # so that "50.8 mm" is exactly 0.0508
    except ValueError as error:
        raise ValueError(f"is {value!r}; {error}") from None


def plain_text(text: str) -> str:
    """Replace superscripts, wide digits, unusual spaces and minus signs with ASCII. 10² becomes 10^2, not 102."""
    if text.isascii():
        return text.strip()
    marked = re.sub(r"(?<=[0-9.,])(?=[⁰¹²³⁴-⁹⁺⁻₀-₉])", "^", text)
    return re.sub("[−–]", "-", unicodedata.normalize("NFKC", marked)).strip()


@lru_cache(maxsize=256)
def unit_factor(name: str, si: str) -> float:
    """Return the factor that converts the unit `name` to the unit `si`, or raise a ValueError."""
    spelt = re.sub("[·⋅]", " ", plain_text(name))
    for word in _NEVER_MEANT.keys() & re.findall(r"[^\W\d]+", spelt):
        raise ValueError(f"{word!r} is not accepted as a unit; did you mean {_NEVER_MEANT[word]}?")
    spelt = re.sub(r"[^\W\d]+", lambda word: _ANY_CASE.get(word[0].lower(), _CAPITALS.get(word[0], word[0])), spelt)
    # Pint reads "Nm", "Ns", "mil" and "g" differently from engineers, so they are rewritten.
    spelt = re.sub(r"\b([mkμu]?N)-?(mm|m|s)(?![^\W\d])", r"\1 \2", re.sub(r"\bmils?\b", "thou", spelt))
    spelt = re.sub(r"\b(?:([kK])|(M|(?i:mega?))|(m))?(?:(?i:ohms?)|Ω)(?![^\W\d])", _ohms, spelt)
    if si.startswith("m/s"):
        spelt = re.sub(r"\b([mμu]?)g\b", r"\1gravity", spelt)
    spelt = "1" + spelt if spelt.startswith("/") else spelt
    unknown = ValueError(f"{name!r} is not a known unit")
    if len(spelt) > 60 or not _WITHOUT_POWERS.fullmatch(_POWER.sub("", spelt)):
        raise unknown
    registry = _registry()
    try:
        given = registry.parse_units(_POWER.sub(r"**\1", spelt))
    except Exception:  # pint's parser raises many kinds
        raise unknown from None
    if not given.is_compatible_with(si) or registry.Quantity(0.0, given).m_as(si) != 0:
        raise ValueError(f"{name!r} cannot be converted to {si}")
    one = registry.Quantity(1.0, given)
    angular = si == "Hz" and "radian" in dict(one.to_root_units().unit_items())  # pint takes rad/s for Hz
    return float(one.m_as(si)) / (2 * math.pi if angular else 1)


def _ohms(match: re.Match[str]) -> str:
    return "kohm" if match[1] else "Mohm" if match[2] else "mohm" if match[3] else "ohm"


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
