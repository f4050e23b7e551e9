"""The dashboard and the report, in headless Chromium."""

import http.client
import http.server
import json
import signal
import threading
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

import hil
from tests.support.processes import ANY_PORT, PATIENCE_S, PATIENT, Foreign, until

MARKUP = "<img src=x onerror=alert(1)>"
SOURCE = """name => {
    const source = Bokeh.documents.map(one => one.get_model_by_name(name)).find(Boolean)
    return source ? Array.from(source.data.y) : []
}"""


def peak(page, name):
    return max(map(abs, page.evaluate(SOURCE, name)), default=0)


def test_a_tap_in_the_demos_dashboard_moves_the_plot(start, page):
    options = ("--duration=inf", "--lockstep", "--set=initial.tip_deflection=0", "--no-plot", *PATIENT)
    demo = start("demo", "bimorph", *options, dashboard=True)
    page.goto(demo.expect(r"dashboard at (\S+)")[1])
    expect(page.locator("#state")).to_have_text("live")
    expect(page.locator("#verdict")).to_have_text("verified SPR")

    def press(button, answer, **fields):
        form = page.locator("form", has=page.get_by_role("button", name=button, exact=True))
        for name, value in fields.items():
            form.locator(f"[name={name}]").fill(value)
        form.get_by_role("button", name=button, exact=True).click()
        expect(page.locator("#reply")).to_contain_text(answer)

    until(lambda: page.evaluate(SOURCE, "tip_deflection"))
    press("Pause", "paused at")
    expect(page.locator("#state")).to_have_text("paused")
    assert peak(page, "tip_deflection") == peak(page, "shape") == 0
    at_rest = page.locator("#deflection").screenshot()
    press("Tap the tip", "tapped the tip with 0.001 N s", impulse="1 mN s")
    press("Step", "paused at", ticks="50")
    tap = {"target": "tip-force", "kind": "impulse", "amplitude": 1e-3}
    swing = hil.simulate(hil.load_config("bimorph", {"initial": None, "disturbances": [tap]}), 0.05).trace[
        "tip_deflection"
    ]
    until(lambda: peak(page, "tip_deflection") == pytest.approx(swing.max(), rel=0.01))
    until(lambda: peak(page, "shape") == pytest.approx(abs(swing[-1]), rel=0.05) and peak(page, "amplitude") > 2e-8)
    until(lambda: page.locator("#deflection").screenshot() != at_rest)

    press("Save", "saved the snapshot", name=MARKUP)
    expect(page.locator("#events")).to_contain_text(MARKUP)
    press("Set the tip mass", "cannot be converted", mass="3 m")
    press("Set the tip mass", "0.015 kg", mass="15 g")
    press("Set these gains", "not passive", set='{"angle": {"d": -1}}')
    press("Scale the gains", "verified SPR", scale="2")
    expect(page.locator("[name=set]")).to_have_value(
        '{"angle": {"k": 0, "numerator": [0.0001, 0.385, 12.25], "denominator": [1, 350, 122500]}}'
    )
    press("Move", "goal", tip_deflection="0.1 mm")
    press("Disturb", "sine", amplitude="0.01", frequency_hz="40")
    page.get_by_label("fault", exact=True).select_option("weak")
    press("Inject", "actuator weak", value="50 %")
    expect(page.locator("#faults")).to_be_visible()
    expect(page.locator("#health")).to_contain_text("actuator weak angle")
    press("Mend", "ended every fault")
    expect(page.locator("#faults")).to_be_hidden()
    for button, answer in (("Calm", "ended every"), ("Restore", "restored")):
        press(button, answer)
    page.evaluate("['reset', 'resume'].forEach(name => document.querySelector(`button[value=${name}]`).click())")
    expect(page.locator("#state")).to_have_text("live")
    expect(page.locator("#reply")).to_contain_text("running")
    demo.child.send_signal(signal.SIGINT)
    assert demo.finish()["changes"] == 11


def test_the_page_says_when_it_is_stale_and_reconnects_by_itself(start, page, ipc):
    sockets = ("--telemetry", f"{ipc}-t", "--commands", f"{ipc}-c")
    dashboard = start("dashboard", *sockets, "--port=0")
    page.goto(url := dashboard.expect(r"dashboard at (\S+)")[1])
    state = page.locator("#state")
    expect(state).to_contain_text("no plant at")
    plant = start("serve", "bimorph", "--endpoint", ANY_PORT, *sockets)
    expect(state).to_have_text("waiting for a controller")
    plant.child.send_signal(signal.SIGSTOP)
    expect(state).to_contain_text("stale: no data for")
    plant.child.send_signal(signal.SIGCONT)
    expect(state).to_have_text("waiting for a controller")
    plant.child.terminate()
    expect(state).to_contain_text("the run ended")
    plant.finish()
    start("serve", "paper", "--endpoint", ANY_PORT, *sockets)
    expect(page.locator("#run")).to_contain_text("paper at 100 Hz")
    dashboard.child.terminate()
    assert dashboard.finish()["url"] == url
    expect(state).to_contain_text("server does not answer")
    start("dashboard", *sockets, "--port", urlsplit(url).port)
    expect(state).to_have_text("waiting for a controller")


def test_the_page_steers_no_other_plant_than_it_shows(start, page):
    shown, other = (start("serve", "bimorph", "--endpoint", ANY_PORT) for _ in range(2))
    telemetry, commands = shown.sockets()[0], other.sockets()[1]
    dashboard = start("dashboard", "--telemetry", telemetry, "--commands", commands, "--port=0")
    page.goto(dashboard.expect(r"dashboard at (\S+)")[1])
    page.get_by_role("button", name="Pause").click()
    expect(page.locator("#reply")).to_contain_text("meant for another run")
    assert hil.Remote(commands).status()["state"] == "waiting"


def test_another_origin_cannot_send_commands(start, page):
    telemetry, commands, _ = start("serve", "bimorph", "--endpoint", ANY_PORT).sockets()
    dashboard = start("dashboard", "--telemetry", telemetry, "--commands", commands, "--port=0")
    url = dashboard.expect(r"dashboard at (\S+)")[1]
    own, pause = urlsplit(url).netloc, json.dumps({"command": "pause"})

    def post(body=pause, **headers):
        connection = http.client.HTTPConnection(own, timeout=PATIENCE_S)
        connection.request("POST", "/command", body, {"Content-Type": "application/json", **headers})
        response = connection.getresponse()
        assert "frame-ancestors 'none'" in response.headers["Content-Security-Policy"]
        connection.close()
        return response.status

    with http.server.HTTPServer(("127.0.0.1", 0), http.server.SimpleHTTPRequestHandler) as other:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        other.shutdown()
    for options in ({"mode": "no-cors"}, {"headers": {"Content-Type": "application/json"}}):
        page.evaluate(
            "([url, options]) => fetch(url, options).catch(() => {})",
            [f"{url}command", {"method": "POST", "body": pause, **options}],
        )
    assert post(Origin="http://example.test") == post(Origin="null") == post(**{"Content-Type": "text/plain"}) == 403
    assert post(Origin="http://example.test:1", Host="example.test:1") == 403
    assert post("[") == post("[]") == post('{"command": "nothing"}') == 400
    assert hil.Remote(commands).status()["state"] == "waiting"
    assert post(Origin=f"http://{own}") == 200 and hil.Remote(commands).status()["state"] == "paused"
    assert "in use" in start("dashboard", "--port", urlsplit(url).port).finish(status=2)["error"]


def test_the_report_draws_alone_and_keeps_text_as_text(start, command, page):
    plant = start(
        "serve", "laminate", "--endpoint", ANY_PORT, "--lockstep", "--duration=0.6", "--output=a.mcap", *PATIENT
    )
    with Foreign(plant.endpoint()) as foreign:
        foreign.join(name=f"</script>{MARKUP}")
        foreign.answer_until(None)
    plant.finish()
    command("report", "a.mcap")
    page.goto(Path("a.html").resolve().as_uri())
    expect(page.locator("h2")).to_have_text(["Summary", "Signals", "Spectrum", "Energy ledger", "Timing", "Events"])
    expect(page.locator("table")).to_contain_text(f"</script>{MARKUP}")
    expect(page.locator(".bk-Figure")).to_have_count(10)
    assert page.evaluate(SOURCE, "tip_deflection") == hil.read_recording("a.mcap").trace["tip_deflection"].tolist()
    assert "Finished after 1200 ticks" in page.locator("pre").first.inner_text()
