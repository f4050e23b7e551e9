"""A design in plain words, for the terminal and for a notebook."""

from hil.config.controller_model import ControllerModel
from hil.config.schema import controller_of
from hil.control.verdict_text import conclusion
from hil.text import listed
from hil.tuning.design import Tuned


def design_parts(tuned: Tuned) -> tuple[str, list[tuple[str, str]]]:
    """Return a heading and the rows of a table."""
    report = tuned.report
    modes = f"mode{'s' * (len(report['modes']) > 1)} {listed(report['modes'])}"
    heading = f"{report['kind'].upper()} for {modes}, from {listed(report['sensors'])} to {listed(report['actuators'])}"
    rows = _controller_rows(controller_of(tuned.config), tuned.problem.sensors[0].unit)
    if spread := [f"{key} from {low:.6g} to {high:.6g}" for key, (low, high) in report["spread"].items()]:
        rows.append(("spread", f"{listed(spread)}; each figure below is the worst of {report['cases']} cases"))
    rate, alone = -report["modes_growth_rate"], -report["modes_growth_rate_alone"]
    rows.append(("chosen modes", f"decay at {rate:.4g}/s, {rate / alone:.3g} times the plant's own {alone:.4g}/s"))
    rows.append(("worst pole", f"decays at {-report['growth_rate']:.4g}/s, among all the loop's poles"))
    rows.append(("modulus margin", f"{report['modulus_margin']:.4g}, where {tuned.problem.modulus_margin:g} was asked"))
    properties = {one.property for one in tuned.verification.feedback.values()} - {None}
    also = "".join(f" The law is {name}." for name in properties)
    proof = (
        conclusion(tuned.verification) + also
        if tuned.verification.loop
        else "Verified SPR, and its loop proved stable."
    )
    rows.append(("proof", proof))
    if "loop.coupling" in tuned.overrides:
        rows.append(("coupling", "changed to sampled, which is how a board runs the controller"))
    return heading, rows


def _controller_rows(controller: ControllerModel, unit: str) -> list[tuple[str, str]]:
    rows = [
        (f"controller.{name}", f"G(s) of order {len(law.fraction()[1]) - 1}") for name, law in controller.driven.items()
    ]
    for name, block in controller.feedback:
        units = {"gain": f" V per {unit or 'unit of the reading'}", "frequency_hz": " Hz", "damping_ratio": ""}
        values = [
            f"{key.removesuffix('_hz').replace('_', ' ')} {value:g}{suffix}"
            for key, suffix in units.items()
            if (value := getattr(block, key)) is not None
        ]
        order = len(block.denominator[0][0]) - 1 if block.denominator else len(block.A or ())
        rows.append((f"feedback.{name}", ", ".join(values) or f"{block.form} of order {order}"))
    return rows
