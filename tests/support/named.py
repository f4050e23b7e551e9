"""Small rigs with named channels, in any number and any order."""

import re
from pathlib import Path

from tests.support.rigs import small_rig

PAPERS = ("angle", "deflection")
DOCS = Path(__file__).parents[2] / "docs"


def named_rig(sensors, actuators, overrides=None):
    """Displacement sensors and point forces along the small beam. Give each group as names, or as a number.

    The rig keeps the small rig's law for each of the paper's channels that it names.
    """

    def tables(names, letter, **keys):
        names = [f"{letter}{index}" for index in range(names)] if isinstance(names, int) else names
        return {name: {} if name in PAPERS else {"at": (index % 4 + 1) / 4, **keys} for index, name in enumerate(names)}

    sensor, actuator = tables(sensors, "s", kind="displacement"), tables(actuators, "a", kind="force", gain=1e-3)
    unused = {f"controller.{name}": None for name in PAPERS if name not in sensor or name not in actuator}
    return small_rig({"sensor": sensor, "actuator": actuator, **unused, **(overrides or {})})


def documented(page, name):
    """Write the example file `name` of a page of the manual, and return its name."""
    text = (DOCS / page).read_text(encoding="utf-8")
    Path(name).write_text(re.search(rf"```python\n(# {name}.*?)```", text, re.DOTALL)[1], encoding="utf-8")
    return name
