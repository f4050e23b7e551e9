"""send a command to a running plant"""

from argparse import SUPPRESS, ArgumentParser, Namespace
from typing import Any

from hil import defaults
from hil.cli import access, options
from hil.cli.result import Result, warn
from hil.errors import InputError
from hil.text import table, verified_label

_QUANTITY = 'in SI units, or with a unit as in "0.5 mm"'
_ACTIONS = {
    "status": "show the run's state, its controller and its counters",
    "pause": "stop the clock",
    "resume": "start the clock again after a pause",
    "step": "run some ticks, then pause",
    "reset": "start the config's run again, with the present tip mass and gains",
    "tap": "strike the tip",
    "disturb": "apply a disturbance, which replaces the last live disturbance of its target",
    "clear-disturbances": "end every disturbance",
    "calm": "the same as clear-disturbances",
    "fault": "begin a fault of the link, a sensor or an actuator",
    "clear-faults": "end every fault",
    "mend": "the same as clear-faults",
    "move": "move the tip to a setpoint",
    "tip-mass": "change the tip mass",
    "gains": "change the software controller's gains, if they pass verification",
    "save": "save a snapshot of the rig",
    "restore": "go back to a snapshot",
}
_ARGUMENTS = (
    "ticks",
    "impulse",
    "target",
    "part",
    "kind",
    "tip_deflection",
    "tip_angle",
    "duration",
    "mass",
    "scale",
    "name",
)


def _quantity(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def add_arguments(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(title="actions", metavar="ACTION", dest="action", required=True)
    on = {
        name: actions.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in _ACTIONS.items()
    }
    for level in (parser, *on.values()):  # these flags may come before the action or after it
        options.add_plant_socket(level, "commands", SUPPRESS)
        level.add_argument("--timeout", type=float, default=SUPPRESS, metavar="S", help="seconds to wait (default 60)")
        access.add_client_auth(level)
        options.add_json(level)
    parser.set_defaults(commands=defaults.COMMANDS, timeout=60.0, keys=[], source=None)

    on["step"].add_argument("ticks", type=int, nargs="?", metavar="TICKS", help="how many ticks (default 1)")
    on["tap"].add_argument("impulse", type=_quantity, nargs="?", metavar="IMPULSE", help='in N s, or as in "1 mN s"')
    on["disturb"].add_argument("target", metavar="TARGET", help="tip-force, tip-moment, base-acceleration or voltage")
    on["disturb"].add_argument("kind", metavar="KIND", help="impulse, step, sine, chirp or noise")
    on["disturb"].add_argument(
        "keys",
        nargs="*",
        metavar="KEY=VALUE",
        help="as in amplitude=0.1 frequency_hz=45; a voltage needs actuator=NAME",
    )
    on["fault"].add_argument("part", metavar="PART", help="link, sensor or actuator")
    on["fault"].add_argument("kind", metavar="KIND", help="such as loss, stuck or weak")
    on["fault"].add_argument(
        "keys", nargs="*", metavar="KEY=VALUE", help="as in probability=0.1 duration=2, or channel=NAME"
    )
    for key in ("deflection", "angle"):
        on["move"].add_argument(f"--{key}", dest=f"tip_{key}", type=_quantity, metavar="X", help=_QUANTITY)
    on["move"].add_argument("--duration", type=_quantity, metavar="S", help="default: ten periods of the first mode")
    on["tip-mass"].add_argument("mass", type=_quantity, metavar="MASS", help='in kg, or as in "15 g"')
    on["gains"].add_argument("keys", nargs="*", metavar="KEY=VALUE", help="as in angle.k=1e-3 or feedback.ppf.gain=2")
    on["gains"].add_argument("--from", dest="source", metavar="CONFIG", help="take this config's whole controller")
    on["gains"].add_argument("--scale", type=float, metavar="X", help="multiply the whole law by X")
    for action in ("save", "restore"):
        on[action].add_argument("name", nargs="?", metavar="NAME", help='the name of the snapshot (default "default")')


def run(arguments: Namespace) -> Result:
    from hil.clients.remote import Remote

    given = {key: value for key in _ARGUMENTS if (value := getattr(arguments, key, None)) is not None}
    keys = _keys(arguments)
    given = {"set": keys, **given} if arguments.action == "gains" else {**keys, **given}
    remote = Remote(arguments.commands, timeout=arguments.timeout, **access.key_files(arguments))
    reply = remote.send(arguments.action, **given)
    warn(*reply.get("warnings", ()))
    return Result(reply, _status(reply) if arguments.action == "status" else reply["message"])


def _keys(arguments: Namespace) -> dict[str, Any]:
    """Return the keys to send to the plant with the command.

    The controller of the `--from` config comes first. The KEY=VALUE arguments follow, and override them.
    """
    if not (arguments.keys or arguments.source):
        return {}
    from hil.config.files import load_config, parse_settings
    from hil.config.schema import require_controller

    if malformed := [word for word in arguments.keys if not all(word.partition("="))]:
        raise InputError(f"{malformed[0]!r} is not KEY=VALUE; see hil ctl {arguments.action} --help")
    channels: dict[str, Any] = {}
    if arguments.source:
        source = require_controller(load_config(arguments.source))
        channels = dict.fromkeys(type(source).model_fields) | source.model_dump(exclude_none=True)
    # A channel may have a name that reads as another kind of value, such as "inf" or "true".
    pairs = (map(str.strip, word.split("=", 1)) for word in arguments.keys)
    names = {
        key: text for key, text in pairs if key in ("channel", "actuator") and text.isidentifier() and text != "none"
    }
    return {**channels, **parse_settings(arguments.keys), **names}


def _status(status: dict[str, Any]) -> str:
    controller = status["controller"]
    proof = verified_label(status["verified"], controller and controller.get("proof"))
    rows = [("controller", f"{controller['name']}, {proof}" if controller else "none")]
    model = dict((controller and controller["model"]) or {})
    blocks = {f"feedback.{name}": block for name, block in model.pop("feedback", {}).items()}
    for name, channel in (model | blocks).items():
        rows.append((name, f"{', '.join(f'{key} = {_brief(value)}' for key, value in channel.items()):.200}"))
    rows += [
        ("beam energy", f"{status['beam_energy']:.4g} J"),
        ("tip mass", f"{status['tip_mass']:g} kg"),
        ("faults", ", ".join(status["faults"]) or "none"),
        ("missed answers", str(status["missed_replies"])),
        ("overruns", str(status["overruns"])),
        ("snapshots", ", ".join(map(repr, status["snapshots"])) or "none"),
    ]
    return f"{status['state'].capitalize()} at tick {status['tick']}, t = {status['time']:g} s\n{table(rows)}"


def _brief(value: Any) -> str:
    """Show a list of names as words, and a large matrix by its size."""
    if isinstance(value, list) and value and all(isinstance(item, str) for item in value):
        return " and ".join(value)
    is_large = isinstance(value, list) and len(str(value)) > 60 and isinstance(value[0], list)
    return f"{len(value)}×{len(value[0])} values" if is_large else str(value)
