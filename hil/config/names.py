"""Tables whose keys are names that the user chooses, as in `[sensor.laser]`."""

import difflib
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Annotated, Any, ClassVar, Generic, TypeVar

from pydantic import BeforeValidator, ConfigDict, Field, RootModel, model_validator

MAX_CHANNELS = 64
"""The most sensors that a rig may have. The same limit holds for its actuators, and for its shunts."""
NAME_PATTERN = "[A-Za-z][A-Za-z0-9_]{0,31}"
NAMED_TABLES = ("patch", "sensor", "actuator", "shunt", "feedback")
ANY_NAME = "NAME"
"""Stands for the user's name in a list of dotted keys, as in "sensor.NAME.noise"."""

T = TypeVar("T")


def _as_names(value: Any) -> Any:
    names = [value] if isinstance(value, str) else value
    if not (isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names)):
        raise ValueError(f'is {value!r:.60}; it must be a name or a list of names, as in "root" or ["left", "right"]')
    if any(name.startswith("[") for name in names):
        raise ValueError(f'is {value!r:.60}; the names in a list need quotes, as in ["left", "right"]')
    if len(set(names)) < len(names):
        raise ValueError(f"is {value!r:.60}, which has the same name twice")
    return names


Names = Annotated[tuple[str, ...], BeforeValidator(_as_names)]
"""One name, or a list of different names."""


class Named(RootModel[dict[str, T]], Generic[T]):
    """Frozen entries by name, in the order of the file. Iteration gives pairs of a name and its entry."""

    model_config = ConfigDict(frozen=True)
    most: ClassVar[int] = MAX_CHANNELS

    root: dict[str, T] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _fit_for_columns(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        if len(data) > cls.most:
            raise ValueError(f"has {len(data)} entries; it may have at most {cls.most}")
        folded: dict[str, str] = {}
        for name in data:
            if not (isinstance(name, str) and re.fullmatch(NAME_PATTERN, name)):
                raise ValueError(
                    f"has the name {name!r:.60}, which is not fit for a column of the trace; a name starts with a "
                    "letter, has at most 32 characters, and uses only a to z, A to Z, digits and _"
                )
            if (other := folded.setdefault(name.lower(), name)) != name:
                raise ValueError(
                    f"has the names {other} and {name}, which differ only in case; many programs cannot tell such "
                    "columns apart"
                )
        return data

    def __iter__(self) -> Iterator[tuple[str, T]]:  # type: ignore[override]
        return iter(self.root.items())

    def __len__(self) -> int:
        return len(self.root)

    def __contains__(self, name: object) -> bool:
        return name in self.root

    def __getitem__(self, name: str) -> T:
        return self.root[name]

    def __getattr__(self, name: str) -> T:
        if name in self.__dict__.get("root", ()):
            return self.root[name]
        raise AttributeError(name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Named) and list(self) == list(other)

    def __hash__(self) -> int:
        return hash(tuple(self))

    @property
    def names(self) -> list[str]:
        return list(self.root)


def unknown_name(name: str, kind: str, known: Collection[str], owner: str = "the rig") -> str:
    """Say that the `owner` has no `kind`, such as "patch", of this name, and say which names it has."""
    folded = {other.lower(): other for other in known}
    close = difflib.get_close_matches(name[:40].lower(), folded, n=1)
    hint = f"did you mean {folded[close[0]]}?" if close else f"it has {', '.join(known) or 'none'}"
    return f"{owner} has no {kind} named {name!r:.40}; {hint}"


def with_any_name(key: str) -> str:
    """Replace the user's name in a dotted key with ANY_NAME: "sensor.laser.at" becomes "sensor.NAME.at"."""
    return re.sub(rf"^({'|'.join(NAMED_TABLES)}|modes\.(?:sensors|actuators))\.[^.]+", rf"\1.{ANY_NAME}", key)
