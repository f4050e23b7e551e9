"""Sort a run's sensors and actuators into charts. The plots, the report and the dashboard all draw these charts."""

from collections.abc import Iterable, Mapping

from hil.telemetry.columns import channel_columns, unit_of

Curves = dict[str, str]
"""The curves of one chart. Each key is a trace column, and its value is the curve's label in the legend."""

VOLTAGE_AXIS = "voltage (V)"


def voltage_curves(columns: Iterable[str]) -> Curves:
    """Return one curve for the voltage of each actuator."""
    return {column: f"{name} channel" for name, column in channel_columns("voltage", columns).items()}


def sensor_charts(columns: Iterable[str], units: Mapping[str, str], with_tip: bool = False) -> dict[str, Curves]:
    """Return the sensors' charts by the label of their y axis. Sensors that have the same unit share a chart.

    A `charge_` column measures the tip's angle or deflection, which have charts of their own. Such a column is
    included only if `with_tip` is true.
    """
    charts: dict[str, Curves] = {}
    for name, column in channel_columns("reading", columns).items():
        quantity = column.removesuffix(f"_{name}")
        if with_tip or quantity == "reading":
            unit = units.get(column, unit_of(column))
            charts.setdefault(f"{quantity} ({unit})" if unit else quantity, {})[column] = f"{name} channel"
    return charts
