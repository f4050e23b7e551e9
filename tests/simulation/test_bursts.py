"""The bursts of `hil demo --excite` suit any rig, and the plot of a long run shows them."""

import numpy as np
import pytest

import hil
from hil.plots import run as run_plot
from hil.simulation.studies.bursts import plan_bursts
from hil.simulation.studies.variants import compare_with_beam_alone

LATE_PUSH = {"target": "tip-force", "table": [[0, 0], [70, 0], [80, 5.6], [90, 0]]}  # to 97% of the bimorph's limit
NOISE = {"target": "tip-force", "kind": "noise", "amplitude": 1e-3}
# Each rig has the least swing, in metres, that it must keep: about half of what it has room for.
RIGS = {
    "paper": ("paper", {}, 0.1),
    "laminate": ("laminate", {}, 1e-4),
    "at rest": ("bimorph", {"initial": None}, 2.5e-5),
    "undamped and at rest": ("paper", {"initial": None}, 5e-4),
    "a tight limit": ("bimorph", {"initial": None, "limits.tip_deflection": 1e-5}, 1e-6),
    "a tight limit of energy": ("bimorph", {"initial": None, "limits.beam_energy": 1e-9}, 1e-7),
    # By itself, this rig reaches 1.64e-4 m when it is tapped in the middle of its moves.
    "moves close to the limit": ("laminate", {"initial": None, "limits.tip_deflection": 1.7e-4}, 7e-7),
    "a late push close to the limit": ("bimorph", {"disturbances": [LATE_PUSH]}, 1e-5),
    "a weak amplifier": ("bimorph", {"initial": None, "actuator.angle.limit": 0.5}, 2e-6),
    "a mode above the Nyquist frequency": ("bimorph", {"loop.time_step": 0.02}, 1e-4),
}


@pytest.mark.parametrize(("name", "overrides", "least_swing"), RIGS.values(), ids=RIGS)
def test_the_bursts_keep_a_rig_moving_within_its_limits(name, overrides, least_swing):
    config = hil.load_config(name, overrides)
    bursts = plan_bursts(config)
    run = hil.simulate(bursts.added_to(config), 120)
    assert run.summary["stop_reason"] == "duration"
    assert not any(run.summary["saturated_ticks"].values())
    assert not any(run.summary["clipped_samples"].values())
    last_period = run.trace["time"] > 120 - bursts.repeat
    assert np.abs(run.trace["tip_deflection"][last_period]).max() > least_swing


def test_the_bursts_leave_the_configs_own_noise_as_it_was():
    config = hil.load_config("bimorph", {"disturbances": [NOISE]})
    bursts = plan_bursts(config)
    own = hil.simulate(config, bursts.start).trace["disturbance_force"]
    both = hil.simulate(bursts.added_to(config), bursts.start).trace["disturbance_force"]
    assert both.tolist() == own.tolist()


def test_a_config_with_no_room_for_the_bursts_is_told_so():
    with pytest.raises(hil.InputError, match="leave --excite out"):
        plan_bursts(hil.load_config("bimorph", {"disturbances": [NOISE] * 100}))


@pytest.mark.parametrize("name", ["bimorph", "laminate"])
def test_the_plot_of_a_minute_shows_a_few_bursts_and_the_whole_run(name, monkeypatch, tmp_path):
    config = hil.load_config(name)
    bursts = plan_bursts(config)
    trace = hil.simulate(bursts.added_to(config), 60).trace
    alone = compare_with_beam_alone(config, bursts, trace, 60).alone
    figures = []
    monkeypatch.setattr(run_plot, "save_figure", lambda figure, path: figures.append(figure))
    run_plot.plot_run(trace, tmp_path / "a.png", name, ("with no feedback", alone), bursts.close_up(config))
    *details, overview = figures[0].axes
    assert overview.get_xlim()[1] > 59.9
    assert all(2 * bursts.repeat < panel.get_xlim()[1] < 10 * bursts.repeat for panel in details)
    curves = {line.get_label(): line.get_ydata() for line in figures[0].axes[0].lines + figures[0].axes[1].lines}
    assert curves["with no feedback"].max() > 2 * curves["with the controller"].max()
