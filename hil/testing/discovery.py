"""Find the scenario files under the paths that `hil test` is given."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

from hil.config.files import read_toml, shipped_folder
from hil.errors import InputError

TUTORIAL = "tutorial"


def find_scenarios(paths: list[Path], warn: Callable[[str], None]) -> list[Path]:
    """Return the scenario files among `paths`, and in the folders among `paths`.

    A TOML file in a folder is taken as a scenario if it has a key that only scenarios have. An empty or unreadable TOML
    file is taken too, so that it is reported as an error.
    """
    found: dict[tuple[str, str], Path] = {}
    for path in paths:
        if str(path) == TUTORIAL and not path.exists():
            path = shipped_folder() / "scenarios"
        if not os.path.lexists(path):
            raise InputError(f"{path}: there is no such file or folder")
        files = list(filter(_is_scenario, _files_in(path, set(), warn))) if path.is_dir() else [path]
        if not files:
            raise InputError(f"{path}: there is no scenario in it, so nothing was tested")
        # A scenario that is linked into two folders runs twice, since each folder may have its own config.
        found |= {(os.path.realpath(file), os.path.realpath(file.parent)): file for file in files}
    return list(found.values())


def _files_in(folder: Path, seen: set[Path], warn: Callable[[str], None]) -> Iterator[Path]:
    """Yield the files in a folder and its subfolders, except hidden files and folders.

    Symbolic links are followed, and each folder is searched only once.
    """
    if folder.resolve() in seen:
        return
    seen.add(folder.resolve())
    try:
        entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
        folders = {entry for entry in entries if entry.is_dir()}
    except OSError as error:
        raise InputError(f"{folder}: this folder cannot be searched for scenarios: {error.strerror}") from None
    for entry in entries:
        if entry in folders:
            yield from _files_in(entry, seen, warn)
        elif entry.exists() or entry.suffix.lower() == ".toml":
            yield entry
        else:
            warn(f"{entry} is a link that leads nowhere; if its target was a folder, those scenarios were not run")


def _is_scenario(file: Path) -> bool:
    if file.suffix.lower() != ".toml":
        return False
    try:
        keys = set(read_toml(file, ""))
    except InputError:
        return True
    return not keys or bool(keys & {"config", "duration", "timeline", "expect"})
