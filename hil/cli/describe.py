"""show the beam's derived properties: its section, gains, capacitances and frequencies"""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from hil.cli import options
from hil.cli.result import Result, columns, table

if TYPE_CHECKING:
    from hil.config.schema import Config


def add_arguments(parser: ArgumentParser) -> None:
    options.add_config(parser)
    parser.add_argument("--count", type=int, metavar="N", help="how many modes (default 3)")
    options.add_plot(parser, "the layers and the profiles")


def run(arguments: Namespace) -> Result:
    from hil.analysis.description import describe_beam

    config = options.load(arguments)
    data = describe_beam(config, arguments.count)
    parts = [f"A beam {data['length'] * 1e3:.6g} mm long, of {data['mass'] * 1e3:.4g} g without its tip body"]
    if data["layers"]:
        parts.append("Layers, from the bottom\n" + _layers(data["layers"]))
    parts.append("Section\n" + _section(data))
    if data["circuits"]:
        parts.append("Circuits\n" + _circuits(data["circuits"]))
    parts += ["Gains\n" + _gains(config, data), "Modes\n" + _modes(data)]
    if arguments.plot:
        from hil.plots.beam import plot_beam

        plot_beam(config, arguments.plot)
    return Result(data, "\n\n".join(parts))


def _layers(layers: list[dict[str, Any]]) -> str:
    rows = [
        (
            index,
            layer["material"],
            layer["modulus"] / 1e9,
            layer["density"],
            layer["d31"] * 1e12 or None,
            layer["circuit"] and ", ".join(layer["circuit"]),
        )
        for index, layer in enumerate(layers)
    ]
    return columns(("layer", "material", "modulus (GPa)", "density (kg/m³)", "d31 (pm/V)", "circuit"), rows)


def _section(data: dict[str, Any]) -> str:
    places = ["all"] if len(data["x"]) == 1 else [x * 1e3 for x in data["x"]]
    values = {"x (mm)": places, "μ (kg/m)": data["mass_per_length"], "Λ (N m²)": data["flexural_rigidity"]}
    if data["neutral_axis"]:
        values["neutral axis (mm above the bottom)"] = [height * 1e3 for height in data["neutral_axis"]]
    return columns(values, zip(*values.values(), strict=True))


def _circuits(circuits: list[dict[str, Any]]) -> str:
    rows = [
        (
            circuit["channel"],
            circuit["role"],
            ", ".join(map(str, circuit["layers"])),
            circuit["gain"],
            circuit["capacitance"] * 1e9,
            f"{circuit['coverage']:.0%}{', shaped' if circuit['shaped'] else ''}",
        )
        for circuit in circuits
    ]
    text = columns(("channel", "role", "layers", "gain", "capacitance (nF)", "electrode area"), rows)
    if any(circuit["shaped"] for circuit in circuits):
        text += "\n  A shaped electrode is taken to be narrowed where its layer lies further from the neutral axis."
    return text


def _gains(config: "Config", data: dict[str, Any]) -> str:
    """Describe each channel's gains in a row. A sensor and an actuator of the same name share a row."""
    from hil.plant.channels import TIP_ANGLE, TIP_DEFLECTION
    from hil.plant.placement import channels_of

    sensor_units = {TIP_ANGLE: " C/rad", TIP_DEFLECTION: " C/m"}
    actuator_units = {TIP_ANGLE: " N m/V", TIP_DEFLECTION: " N/V"}
    channels = channels_of(config)
    phrases: dict[str, list[str]] = {name: [] for name in data["sensor_gain"] | data["actuator_gain"]}
    for sensor in channels.sensors:
        if sensor.gain:
            phrases[sensor.name].append(f"sensor {sensor.gain:.6g}{sensor_units.get(sensor.coordinate, '')}")
    for actuator in channels.actuators:
        if actuator.gain:
            tip = data["tip_per_volt"][actuator.name]
            phrases[actuator.name] += [
                f"actuator {actuator.gain:.6g}{actuator_units.get(actuator.coordinate, '')}",
                f"a steady volt gives {tip[TIP_DEFLECTION]:.4g} m and {tip[TIP_ANGLE]:.4g} rad",
            ]
    return table([(name, "; ".join(words) or "none") for name, words in phrases.items()])


def _modes(data: dict[str, Any]) -> str:
    hertz = data["frequencies_hz"]
    opened = data["open_circuit_frequencies_hz"]
    values = {"mode": range(1, len(hertz) + 1)}
    values |= {"short circuit (Hz)": hertz, "open circuit (Hz)": opened} if opened else {"Hz": hertz}
    values["damping ratio"] = data["damping_ratios"]
    return columns(values, zip(*values.values(), strict=True))
