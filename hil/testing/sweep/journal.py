"""The journal has a line for each finished case, so that an interrupted sweep can continue."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path

from hil.config.spread import Case
from hil.errors import HilError, InputError
from hil.testing.controller_under_test import ControllerUnderTest
from hil.testing.scenario import Scenario
from hil.testing.sweep.job import Row

NAME = "unfinished.jsonl"

_FORMAT = "0.1.0"  # the release that defined the journal; another value would orphan every stored journal


def fingerprint(scenario: Scenario, under_test: ControllerUnderTest, cases: list[Case]) -> str:
    """Return a hash of all inputs that affect a sweep's results, including the contents of the controller's files."""
    described = [table.model_dump(mode="json") for table in (scenario.file, scenario.config)]
    options = [under_test.kind, under_test.target, under_test.allow_unverified, _FORMAT]
    digest = hashlib.sha256(json.dumps([described, options, cases], default=str).encode())
    for name in under_test.files:
        with suppress(OSError):
            digest.update(Path(name).read_bytes())
    return digest.hexdigest()


class Journal:
    """A journal is the file that stores the result of each finished case, so that an interrupted sweep can continue.

    `sweep` is the hash of the sweep's inputs, from `fingerprint`.
    """

    def __init__(self, folder: Path, sweep: str, overwrite: bool) -> None:
        self.path = folder / NAME
        self.rows: dict[int, Row] = {}
        try:
            lines = self.path.read_text(errors="replace").splitlines() if self.path.exists() and not overwrite else []
            if lines and lines[0] != json.dumps(sweep):
                raise InputError(
                    f"{folder} holds an unfinished sweep of another scenario, config, controller or set of cases; "
                    "choose another --folder, or start afresh with --overwrite"
                )
            for line in lines[1:]:
                with suppress(ValueError, TypeError):  # a line that a kill cut short
                    number, row = json.loads(line)
                    self.rows[number] = Row(*row)
            self._file = self.path.open("a" if lines else "w", buffering=1)
            self._file.write("\n" if lines else json.dumps(sweep) + "\n")
        except OSError as error:
            raise InputError(f"{self.path}: the sweep's journal cannot be written: {error.strerror}") from None

    def add(self, number: int, row: Row) -> None:
        self.rows[number] = row
        try:
            self._file.write(json.dumps([number, row]) + "\n")
        except OSError as error:
            raise HilError(f"{self.path}: the sweep's journal cannot be written: {error.strerror}") from None

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()
