"""What a notebook shows of a config and of a run."""

import base64
import os
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser

import pytest

import hil
from hil.plots.inline import html_table
from tests.support.own_rigs import RIGS
from tests.support.rigs import small_rig

MARKUP = '<script>alert("&")</script>'


class Shown(HTMLParser):
    """The tags, the text, the table's rows and the images of a piece of HTML."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.images = [], [], []
        self.feed(html)
        self.rows = dict(
            zip(*([text for tag, text in self.texts if tag == cell] for cell in ("th", "td")), strict=True)
        )

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        if tag == "img":
            self.images.append(base64.b64decode(dict(attributes)["src"].partition(",")[2]))

    def handle_data(self, text):
        self.texts.append((self.tags[-1], text))


def rows_of(config):
    return Shown(config._repr_html_()).rows


def test_a_config_shows_its_rig():
    rows = rows_of(RIGS["plate"]())
    assert rows == {
        "modes": "a table of 2 modes",
        "frequencies": "8.2, 51 Hz",
        "sensors": "laser: displacement, in m\naccel: acceleration, in m/s^2",
        "actuators": "drive: modal force",
        "loop": "1000 Hz, sampled coupling, no delay, exponential integrator",
        "controller": "none",
    }


@pytest.mark.parametrize(
    ("config", "label", "text"),
    [
        (lambda: hil.load_config("bimorph"), "frequencies", "45."),  # 45.6 Hz was measured
        (lambda: hil.load_config("bimorph"), "controller", "angle: G(s) of order 2"),
        (lambda: hil.load_config("bimorph"), "sensors", "deflection: not connected"),
        (lambda: hil.load_config("paper", {"beam.elements": 2000}), "frequencies", "hil.frequencies_hz"),
        (RIGS["shunted"], "shunts", "load: 20000 Ω and 3000 H across root"),
        (RIGS["largest"], "sensors", "and 56 more"),
        (RIGS["harvester"], "patches", "root: top, from 0.01 to 0.05 m"),
        (hil.Config, "beam", "none"),
        (lambda: small_rig({"loop": None}), "loop", "none"),
        (lambda: small_rig().updated({"beam": None}), "controller", "deflection: G(s) of order 1, and k = 0.01"),
        (lambda: hil.load_config("patches", {"beam": None}), "sensors", "laser: displacement at 0.55 m, in mm"),
    ],
)
def test_any_config_shows_what_it_has(config, label, text):
    assert text in rows_of(config())[label]


def test_a_run_shows_its_summary_and_its_plot_and_text_stays_text():
    run = hil.simulate("bimorph", "100 ms")
    shown = Shown(replace(run, summary=run.summary | {"warnings": [MARKUP]})._repr_html_())
    assert shown.texts[0][1].startswith("Finished after 100 ticks")
    assert shown.rows["warning"] == MARKUP
    assert "script" not in shown.tags
    assert [image[:4] for image in shown.images] == [b"\x89PNG"]


def test_a_run_with_no_summary_or_no_step_shows_itself():
    assert Shown(replace(hil.simulate("bimorph", 0.01), summary={})._repr_html_()).texts == [
        ("strong", "A run of 11 rows, with no summary")
    ]
    assert Shown(hil.Plant("bimorph").to_run()._repr_html_()).texts[0][1].startswith("Finished after 0 ticks")


def test_a_tables_headings_and_labels_stay_text():
    assert Shown(html_table([(MARKUP, 1, 2)], [MARKUP])).texts[:2] == [("th", MARKUP)] * 2


def test_a_plot_with_no_path_is_a_figure_that_shows_itself_and_the_backend_is_left_alone():
    code = """
import hil
figure = hil.simulate("bimorph", 0.01).plot()
import matplotlib.figure
print(isinstance(figure, matplotlib.figure.Figure), figure._repr_png_()[1:4].decode())
print(matplotlib.get_backend())
"""
    printed = subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"MPLBACKEND": "svg"}, text=True)
    assert printed.split() == ["True", "PNG", "svg"]
