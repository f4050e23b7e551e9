"""What the plant says of its controller is true, and its state survives gaps, changes and unusual processes."""

import os
import resource
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import hil
from hil.simulation.changes import prepare
from hil.simulation.rig import Rig
from tests.support.fake_link import AdmitVerified, FakeLink, Script, serve
from tests.support.processes import ANY_PORT, HIL, PATIENCE_S, PATIENT, Foreign
from tests.support.rigs import small_rig
from tests.support.threads import PATIENT as PATIENT_CONFIG
from tests.support.threads import built_in, plant

DAMPER = {"angle": {"d": 1e-4}}


@pytest.mark.parametrize("answers", [0, 6])
@pytest.mark.parametrize("flags", [(), ("--require-controller",)], ids=["plain", "required"])
def test_a_run_whose_controller_is_lost_is_not_called_verified(start, answers, flags):
    words = "serve", "bimorph", "--endpoint", ANY_PORT, "--duration", 0.1, "--lockstep", "--timeout", 2, *flags
    served = start(*words, "--set", "initial.tip_deflection=0")
    with Foreign(served.endpoint()) as controller:
        controller.join(model=DAMPER)
        while (sense := controller.receive())[2] < answers:
            controller.send("drive", *sense[1:3], 0.0, 0.0)
    summary = served.finish(status=len(flags))
    assert (summary["verified"], summary["model_compared_ticks"]) == (False, answers)
    assert f"warning: {100 - answers} of 100 ticks had no controller" in served.log
    assert "UNVERIFIED, sampled coupling" in served.log


def test_a_sound_run_meets_require_controller(start):
    words = "serve", "bimorph", "--endpoint", ANY_PORT, "--duration", 0.1, "--lockstep", *PATIENT
    served = start(*words, "--require-controller")
    start("controller", "bimorph", "--endpoint", served.endpoint())
    summary = served.finish()
    assert (summary["verified"], summary["warnings"]) == (True, [])


def zero(tick, charges):
    return 0, 0


def at_rest(overrides=None):
    return small_rig({"initial": None, **(overrides or {})})


def test_a_controller_that_never_answers_in_real_time_is_not_called_verified():
    Script(link := FakeLink(), hello={"model": DAMPER}, delays=dict.fromkeys(range(100)))
    summary = serve(link, at_rest(), 100, admission=AdmitVerified).summary
    assert summary["verified"] is False
    assert "no answer of the controller came in time" in summary["warnings"][0]


def test_require_controller_finds_one_that_froze_just_before_the_end(monkeypatch):
    from hil.server.service import PlantService

    monkeypatch.setattr(PlantService.run, "__defaults__", (True,))
    Script(link := FakeLink(), hello={"model": DAMPER}, law=zero, delays=dict.fromkeys(range(90, 100)))
    summary = serve(link, at_rest(), 100, admission=AdmitVerified).summary
    assert "answered nothing after tick 89" in summary["error"]


def test_a_new_controller_is_not_blamed_for_the_one_that_departed_from_its_model():
    link, seen = FakeLink(), []
    Script(link, name="wrong", hello={"model": DAMPER}, law=lambda tick, charges: (1e-60 + (tick < 50), 0)).die(150)
    Script(link, name="right", start=200, hello={"model": {"deflection": {"d": 1e-60}}}, law=zero)
    for moment in (140, 390):
        link.at(moment, lambda: seen.append(link.service.status()))
    summary = serve(link, at_rest(), 400, admission=AdmitVerified).summary
    assert [(status["verified"], status["model_mismatch"]) for status in seen] == [(False, True), (True, False)]
    assert seen[1]["run_model_mismatch"] is True
    assert (summary["verified"], summary["model_mismatch"]) == (False, True)


@pytest.mark.parametrize("restored", [False, True])
def test_a_controller_that_connects_later_is_judged_with_the_present_tip_mass(start, restored):
    """Seven ticks of delay are stable with the config's 12 g, and unstable with 6 g."""
    settings = {"loop.delay_ticks": 7}
    assert hil.margins(hil.load_config("bimorph", settings))["stable"]
    assert not hil.margins(hil.load_config("bimorph", settings | {"tip.mass": 0.006}))["stable"]
    words = "serve", "bimorph", "--endpoint", ANY_PORT, "--duration", 0.01, "--lockstep", *PATIENT
    served = start(*words, "--set", "loop.delay_ticks=7", "--set", "controller=none")
    _, commands, endpoint = served.sockets()
    remote = hil.Remote(commands)
    remote.save()
    remote.tip_mass(0.006)
    if restored:
        remote.restore()
    start("controller", "bimorph", "--endpoint", endpoint)
    assert any("unstable" in warning for warning in served.finish()["warnings"]) == (not restored)


@pytest.mark.parametrize("change", [{"command": "reset"}, {"command": "restore"}, {"command": "gains", "scale": 2}])
@pytest.mark.parametrize("lost_after", [0, 4])
@pytest.mark.parametrize("link", ["in the test", "direct"])
def test_a_tuned_controller_does_not_step_through_an_earlier_gap_again(rig, link, change, lost_after):
    """The plant's own law has seen every tick, so only those that are lost after the tune are left to step through."""
    config = small_rig({**PATIENT_CONFIG, "disturbances": [{"target": "tip-force", "kind": "step", "amplitude": 50}]})
    blackout = {"command": "fault", "part": "link", "kind": "blackout"}
    script = {10: [{"command": "save"}], 20: [blackout], 60: [{"command": "mend"}, change]}
    script[60] += [blackout | {"duration": lost_after * 1e-3}] * bool(lost_after)

    def play(service):
        for tick, requests in script.items():
            service.advance(tick)
            for request in requests:
                service.executor.apply(prepare(config, service.live_rig.rig_status(), request))
        tuned = service.rig.law.copy()
        service.advance(60 + lost_after + 1)
        wanted = tuned.answer(service.rig.readings_and_answers()[0], lost_after + 1)
        service.finish()
        return wanted

    if link == "direct":
        with plant(config, 100, link, built_in(config, link)) as run:
            run.service.executor.process_commands()
            wanted = play(run.service)
            run.service.end.stop.set()
        trace = run.trace
    else:
        rig.start(config)
        wanted, trace = play(rig._test_run._service), rig.trace
    given = trace["drive_angle"][-1], trace["drive_deflection"][-1]
    assert given == pytest.approx(wanted, rel=1e-12)


def test_a_long_first_call_stays_within_the_rigs_block_of_rows():
    blocks = []
    rig = Rig(small_rig(), lambda rows: blocks.append(rows[:, 0].copy()))
    rows = rig.kernel.rows
    guarded = np.full((len(rows) + 1, rows.shape[1]), -1.0)
    rig.kernel = rig.kernel._replace(rows=guarded[:-1])
    while rig.tick < 3000:
        rig.run_closed(3000 - rig.tick)
    rig.flush()
    assert (guarded[-1] == -1).all()
    assert np.concatenate(blocks).tolist() == list(range(3001))


@pytest.fixture
def many_descriptors():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    if limits[1] < 2048:
        pytest.skip("this system allows too few open files")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 2048), limits[1]))
    opened = [os.open(os.devnull, os.O_RDONLY) for _ in range(1100)]
    yield
    for descriptor in opened:
        os.close(descriptor)
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.parametrize("link", ["libzmq", "direct"])
def test_a_process_with_many_open_files_can_serve_and_control(many_descriptors, monkeypatch, ipc, link):
    monkeypatch.setattr("hil.host.children.subprocess", subprocess)  # the tests' own forking uses `select`
    config, stop = small_rig(PATIENT_CONFIG), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        controller = pool.submit(hil.run_controller, config, endpoint=ipc, link=link, stop=stop)
        controller.add_done_callback(lambda done: done.exception() and stop.set())
        try:
            summary = hil.serve(config, 0.05, endpoint=ipc, link=link, stop=stop).summary
        finally:
            stop.set()
    assert (summary["ticks"], controller.result()["answers"]) == (50, 50)


@pytest.mark.parametrize("speed", [0.1, 1, 4])
def test_an_answer_is_held_as_long_in_an_injected_blackout_as_in_a_real_silence(speed):
    config = at_rest({"service.speed": speed, "service.timeout": 0.05})

    def held(injected):
        link = FakeLink()
        Script(link, law=lambda *_: (1, 0), delays={} if injected else dict.fromkeys(range(10, 300)))
        if injected:
            request = {"command": "fault", "part": "link", "kind": "blackout", "start": 0.01}
            link.at(
                0,
                lambda: (
                    link.service.executor.apply(prepare(config, link.service.live_rig.rig_status(), request)) and None
                ),
            )
        return sum(serve(link, config, 300).acted) - 10

    assert held(injected=True) == held(injected=False) == 50 * speed


def test_too_little_memory_is_told_in_one_line():
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))

    words = [*HIL, "modes", "bimorph", "--set", "beam.elements=2000"]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(words, capture_output=True, text=True, preexec_fn=limit, env=environment, timeout=PATIENCE_S)
    assert done.stderr.splitlines() == [
        "hil: there is not enough memory to solve for the modes of this beam; use fewer elements"
    ]
