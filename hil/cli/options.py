"""Arguments that several commands share."""

import os
import signal
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hil import defaults
from hil.cli.result import note
from hil.errors import InputError
from hil.host.signals import handling

if TYPE_CHECKING:
    from hil.config.schema import Config
    from hil.host.realtime import RealtimeSettings
    from hil.telemetry.recording import Recording

_SERVICE_SHORTHANDS = ("speed", "late_policy", "overrun_policy", "timeout")
_QUICK_ELEMENTS = 500
_PLANT_SOCKETS = {
    "telemetry": (defaults.TELEMETRY, "publish telemetry"),
    "commands": (defaults.COMMANDS, "take commands"),
}


def add_config(parser: ArgumentParser, default: str | None = None, optional: str | None = None) -> None:
    """`optional` says what a config that may be left out is for."""
    remark = f" (default {default})" if default else f", {optional}" if optional else ""
    parser.add_argument(
        "config",
        metavar="CONFIG",
        nargs="?" if remark else None,
        default=default,
        help=f"a TOML file, or a shipped config such as paper or bimorph{remark}",
    )
    add_set(parser)
    add_json(parser)


def add_set(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="override a key: --set loop.time_step=1e-4"
    )


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object, and all else to standard error")


def add_recording(parser: ArgumentParser) -> None:
    parser.add_argument("recording", type=Path, metavar="RECORDING", help="an .mcap file, as --output writes")
    add_json(parser)


def add_plot(parser: ArgumentParser, under_test: str) -> None:
    default = Path(f"hil-{parser.prog.split()[-1]}.png")
    parser.add_argument(
        "--plot",
        nargs="?",
        const=default,
        type=Path,
        metavar="FILE",
        help=f"draw {under_test} to a .png, .svg or .pdf file (default {default})",
    )


def add_outputs(parser: ArgumentParser, endings: str = ".mcap, .csv, .npz, .mat or .parquet") -> None:
    parser.add_argument("--output", type=Path, metavar="FILE", help=f"write the trace to a {endings} file")
    add_overwrite(parser)
    add_plot(parser, "motion, voltages and energy")


def add_overwrite(parser: ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="let the output replace a file that exists")


def add_own_sockets(parser: ArgumentParser) -> None:
    for name, (default, purpose) in _PLANT_SOCKETS.items():
        text = f"where to {purpose}, or off (default {default}, or any free port if that is taken)"
        parser.add_argument(f"--{name}", metavar="E", help=text)


def add_plant_socket(parser: ArgumentParser, name: str, default: str) -> None:
    text = f"the plant's --{name} (default {_PLANT_SOCKETS[name][0]})"
    parser.add_argument(f"--{name}", default=default, metavar="E", help=text)


def add_allow_unverified(parser: ArgumentParser) -> None:
    parser.add_argument("--allow-unverified", action="store_true", help="run a controller that is not proved SPR")


def add_endpoint(parser: ArgumentParser, purpose: str) -> None:
    parser.add_argument(
        "--endpoint",
        default=defaults.ENDPOINT,
        metavar="E",
        help=f"{purpose}: tcp://HOST:PORT or ipc://PATH (default {defaults.ENDPOINT})",
    )


def add_link(parser: ArgumentParser, choices: tuple[str, ...] = defaults.LINKS) -> None:
    own = "; in-process runs the config's controller in the plant" * (choices != defaults.LINKS)
    text = f"direct is quicker than the default, and keeps a core busy{own}"
    parser.add_argument("--link", choices=choices, default=defaults.LINK, help=text)


def add_claim(parser: ArgumentParser, cores: Any = None) -> None:
    """`cores` is a group of flags that exclude each other, for a command that pins by default."""
    advice = "(default: the last)" if cores else "(a plant and controller on one machine do best on the same one)"
    (cores or parser).add_argument("--cpu", type=int, metavar="N", help=f"stay on this core {advice}")
    parser.add_argument("--priority", type=int, metavar="N", help="ask for SCHED_FIFO at this priority, from 1 to 99")
    parser.add_argument("--lock-memory", action="store_true", help="ask for memory that is never paged out")


def realtime(arguments: Namespace) -> "RealtimeSettings":
    from hil.host.realtime import RealtimeSettings

    return RealtimeSettings(arguments.cpu, arguments.priority, arguments.lock_memory)


def add_stay(parser: ArgumentParser) -> None:
    parser.add_argument("--stay", action="store_true", help="when a run is complete, wait for the next plant")


def add_board(parser: Any) -> None:
    parser.add_argument(
        "--board",
        choices=("emulated", "qemu"),
        help="build the firmware and run it behind the bridge: as a process, or as the ARM image under QEMU",
    )


def add_pacing(parser: ArgumentParser) -> None:
    parser.add_argument("--lockstep", action="store_true", help="wait for each answer instead of the clock")
    parser.add_argument("--speed", type=float, metavar="X", help="simulated seconds per second (default 1)")
    parser.add_argument(
        "--late-policy", choices=("hold", "zero", "wait"), help="what a late answer leads to (default hold)"
    )
    parser.add_argument(
        "--overrun-policy",
        choices=("catch-up", "slip", "trip"),
        help="what a tick that starts a period late leads to (default catch-up)",
    )
    parser.add_argument(
        "--timeout", type=float, metavar="S", help="silence that leads to zero volts (default 0.5; in lockstep 3)"
    )


def load(arguments: Namespace) -> "Config":
    """With a warning for each value that is far outside physical sense."""
    from hil.plant.plausibility import plausibility_warnings

    config = _load(arguments)
    for doubt in plausibility_warnings(config):
        note(f"warning: {doubt}")
    return config


def _load(arguments: Namespace) -> "Config":
    """The config, with `--set` and the flags that stand for `[service]` keys laid over it."""
    from hil.config.files import load_config, parse_settings

    overrides = parse_settings(arguments.set)
    for name in _SERVICE_SHORTHANDS:
        if (value := getattr(arguments, name, None)) is not None:
            key = "lockstep_timeout" if name == "timeout" and arguments.lockstep else name
            overrides[f"service.{key}"] = value
    return load_config(arguments.config, overrides)


def load_to_run(arguments: Namespace) -> "Config":
    """For a run, which gives its own warnings. Python sees no signal while a large beam is solved, so one ends it."""
    config = _load(arguments)
    if config.beam and config.beam.elements > _QUICK_ELEMENTS:
        from hil.plant.modes import solve_modes

        with handling(signal.SIG_DFL):
            note(f"solving for the beam's {2 * config.beam.elements} modes")
            solve_modes(config.beam, config.tip)
    return config


def load_recording(arguments: Namespace) -> "Recording":
    """With a warning if it is not whole."""
    from hil.cli.progress import progress_bar
    from hil.telemetry.recording import read_recording

    path = arguments.recording
    with progress_bar(f"reading {path.name}", path.stat().st_size if os.path.isfile(path) else 0) as progress:  # noqa: PTH113
        recording = read_recording(path, progress)
    for warning in recording.warnings:
        note(f"warning: {warning}")
    return recording


def protect_recording(arguments: Namespace, output: Path) -> None:
    if os.path.realpath(output) == os.path.realpath(arguments.recording):
        raise InputError(f"{output}: that is the recording itself; choose another name")
