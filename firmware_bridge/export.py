"""Export a config's controller as a C project: a header that is verified after rounding, and the firmware's sources."""

import math
from dataclasses import dataclass
from pathlib import Path

from firmware_bridge.coefficients import round_controller
from firmware_bridge.header import FILE_NAME, FIRST_LINE, header_text
from hil.config.schema import Config, require_loop
from hil.control.verdict import Verification, objections, require_passed, verify_controller
from hil.errors import InputError, NotVerifiedError
from hil.host.files import check_writable, replacing
from hil.link.handshake_fields import too_many_for_pairs
from hil.plant.placement import channels_of

SOURCES = Path(__file__).parent / "firmware"

_SOURCE_PATTERNS = ("Makefile", "application.[ch]", "*/*.[ch]", "*/*.ld")
_NOTABLE_ROUNDING = 1e-3


@dataclass(frozen=True)
class Export:
    """An exported controller: the `text` of its C header, and the results of checking it."""

    text: str
    verification: Verification
    """The SPR verdicts for the controller after rounding to float32."""
    rounding_error: float
    watchdog_ms: int
    warnings: list[str]


def export(
    config: Config,
    name: str,
    allow_unverified: bool,
    counts: bool = False,
    limit: float | None = None,
    watchdog: float | None = None,
) -> Export:
    """Round the config's controller to float32, verify it, and return it with the text of its C header.

    `limit` is the largest output in volts. `watchdog` is in seconds: by default 0.1, or ten ticks if that is longer.
    """
    for flag, value in (("--limit", limit), ("--watchdog", watchdog)):
        if value is not None and not value > 0:
            raise InputError(f"{flag} is {value:g}; it must be positive")
    coefficients = round_controller(config, counts, limit)
    require_passed(verify_controller(config.controller), allow_unverified)
    verification = verify_controller(coefficients.rounded)
    if not (verification.passed or allow_unverified):
        reasons = [f"rounded to float32, {reason}" for reason in objections(verification, with_remedies=False)]
        raise NotVerifiedError("\n".join([*reasons, "--allow-unverified exports it all the same"]))
    watchdog_ms = math.ceil(min(1e3 * (watchdog or max(0.1, 10 * require_loop(config).time_step)), 2**32 - 1))
    warnings = []
    if (error := coefficients.rounding_error) > _NOTABLE_ROUNDING:
        warnings.append(f"rounding changes the response by up to {error:.2%}; give it as matrices in modal form")
    if reason := too_many_for_pairs(channels_of(config)):
        warnings.append(f"this config's plant will refuse the board: {reason}")
    text = header_text(config, name, coefficients, verification.passed, watchdog_ms)
    return Export(text, verification, error, watchdog_ms, warnings)


def write_header(text: str, path: Path, overwrite: bool) -> None:
    """Write the C header `text` to `path`.

    An existing file is replaced only if `overwrite` is true, or if that file is a header from an earlier export.
    """
    check_writable(path, (".h", ".hpp"), overwrite or _is_an_export(path))
    with replacing(path) as file:
        file.write(text.encode())


def _is_an_export(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(FIRST_LINE)) == FIRST_LINE.encode()
    except OSError:
        return False


def write_project(text: str, folder: Path, overwrite: bool) -> list[Path]:
    """Write the C header `text` to `folder`, and copy in each firmware source file that is missing there.

    An existing source file is never replaced, because the user may have edited it. Return the paths of the existing
    files that differ from this package's copies.
    """
    kept = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write_header(text, folder / FILE_NAME, overwrite)
        for source in sorted(path for pattern in _SOURCE_PATTERNS for path in SOURCES.glob(pattern)):
            target = folder / source.relative_to(SOURCES)
            target.parent.mkdir(exist_ok=True)
            if not target.exists():
                target.write_bytes(source.read_bytes())
            elif target.read_bytes() != source.read_bytes():
                kept.append(target)
    except OSError as error:
        raise InputError(f"{error.filename or folder}: it cannot be written: {error.strerror}") from None
    return kept
