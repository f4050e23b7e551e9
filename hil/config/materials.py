"""The materials that a layer can name. docs/beam.md lists them with their sources."""

import difflib
import re
from typing import NamedTuple

VACUUM_PERMITTIVITY = 8.8541878128e-12


class Material(NamedTuple):
    """A material's Young's modulus (Pa), density (kg/m³), piezoelectric d31 (m/V) and permittivity."""

    modulus: float
    density: float
    d31: float = 0.0
    relative_permittivity: float | None = None
    """The relative permittivity at constant stress, as data sheets give it."""

    @property
    def clamped_permittivity(self) -> float:
        """Return the permittivity in F/m when the strain along the beam is held at zero."""
        return (self.relative_permittivity or 0.0) * VACUUM_PERMITTIVITY - self.d31**2 * self.modulus


MATERIALS = {
    # Erturk and Inman (2009), who give the clamped permittivity, 1500.
    "PZT-5A": Material(66e9, 7800, -190e-12, 1500 + 190e-12**2 * 66e9 / VACUUM_PERMITTIVITY),
    "brass": Material(105e9, 9000),
    # As quoted from Piezo Systems' material table.
    "PZT-5H": Material(62e9, 7800, -320e-12, 3800),
    # The middle of the ranges in a piezo film manual's table of typical properties.
    "PVDF": Material(3e9, 1780, 23e-12, 12.5),
    # As quoted from Halliday, Resnick and Walker, 5th edition, table 13-1.
    "steel": Material(200e9, 7860),
    "aluminium": Material(70e9, 2710),
}


def material_name(text: str) -> str:
    """Return the key of MATERIALS that `text` names, ignoring case and hyphens, or raise a ValueError."""

    def key(name: str) -> str:
        return re.sub(r"[\W_]", "", name).casefold().replace("aluminum", "aluminium")

    names = {key(name): name for name in MATERIALS}
    if key(text) in names:
        return names[key(text)]
    close = difflib.get_close_matches(key(text), names, n=1)
    raise ValueError(
        f"is {text!r:.60}; {f'did you mean {names[close[0]]}? ' if close else ''}"
        f"the known ones are {', '.join(MATERIALS)}. For another, give its modulus and density instead"
    )
