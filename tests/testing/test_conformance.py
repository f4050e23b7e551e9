"""`hil test conformance` on the shipped controllers, and on copies of them with one thing changed."""

import shlex
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
from junitparser import JUnitXml

from tests.support.fake_link import FakeLink, Script
from tests.support.firmware import need
from tests.support.processes import free_ports
from tests.support.scenarios import DAMPER, EXAMPLE, ROOT, write

RULES = [
    *("hello", "ready", "drive", "reset", "join", "repeat", "overtaken", "gap"),
    *("numbers", "unknown-keys", "trailing-items", "tune", "resume", "bye"),
]
SOONER = {"link.poll(1000 if session else 100)": "link.poll(100)"}  # a copy says hello after less silence
SENSE = "        tick, y = items[1], items[2] / s\n"
WELCOME = "        plant = items[0]\n"
RESET = "last_tick, last_y, state = None, 0.0, 0.0"
DRIVE = '["drive", session, tick, -load / a, 0.0]'
LOAD = "load = k * y + (c * r * state if implicit else c * state + d * motion / dt)"
STEPS = "for _ in range(elapsed):"
IN_ORDER = " and items[1] >= (last_tick or 0)"


def changed(file, changes):
    text = (ROOT / "examples" / file).read_text(encoding="utf-8")
    for old, new in changes.items():
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    Path("changed.py").write_text(text, encoding="utf-8")


def copy(changes):
    """Write a changed copy of the example program, and return the flags that name it."""
    changed("controller.py", SOONER | changes)
    return "--command", shlex.join([sys.executable, "changed.py", "{endpoint}"])


@pytest.fixture
def check(command):
    def check(*flags, status=0):
        result = command("test", "conformance", "--json", *flags, status=status)
        result.rules = {entry["rule"]: entry for entry in result.json["rules"]}
        assert list(result.rules) == RULES
        assert result.json["conforms"] is (status == 0)
        return result

    return check


def rules_with(status, result):
    return [rule for rule, entry in result.rules.items() if entry["status"] == status]


def test_the_protocols_page_names_every_rule():
    page = (ROOT / "docs/protocol.md").read_text(encoding="utf-8").partition("\n## Rules\n")[2].partition("\n## ")[0]
    assert [line.split("`")[1] for line in page.splitlines() if line.startswith("| `")] == RULES


def test_the_example_program_keeps_every_rule_that_applies_to_it(check):
    assert rules_with("held", check("--command", EXAMPLE)) == [rule for rule in RULES if rule != "tune"]


def test_the_example_class_keeps_the_rules_that_are_up_to_a_class(check):
    assert rules_with("held", check("--controller", DAMPER)) == ["hello", "ready", "drive", "join", "gap"]


@pytest.mark.parametrize(("config", "flags"), [("bimorph", []), ("paper", ["--stay", "--link", "direct"])])
def test_hil_controller_keeps_every_rule_when_it_connects(check, start, config, flags):
    endpoint = f"tcp://127.0.0.1:{free_ports(1)[0]}"
    start("controller", config, "--endpoint", endpoint, *flags)
    assert rules_with("held", check("--connect", endpoint, "--config", config)) == RULES


def test_the_emulated_board_keeps_every_rule_that_applies_to_it(check):
    need("cc", "make")
    assert rules_with("held", check("--board", "emulated")) == [rule for rule in RULES if rule != "tune"]


BROKEN = {
    "no protocol": (
        "hello",
        {'"protocol": 1, ': ""},
        "the hello's protocol must be the number 1 or 2, but it is missing",
    ),
    "REQ socket": ("hello", {"zmq.DEALER": "zmq.REQ"}, "use a DEALER socket"),
    "bad model": ("hello", {'"b": [1.0]': '"b": [1.0, 2.0]'}, "angle has b of length 2"),
    "wrong session": ("ready", {'["ready", session,': '["ready", 0,'}, "the ready's session is 0"),
    "wrong tick": ("drive", {DRIVE: DRIVE.replace("tick", "tick + 1")}, "tick 1, but the plant sent no sense"),
    "one voltage": ("drive", {DRIVE: DRIVE.replace(", 0.0", "")}, "the drive's deflection voltage"),
    "NaN in motion": ("drive", {LOAD: 'load = float("nan") if y else 0.0'}, "but it is nan"),
    "undeclared channel": ("drive", {DRIVE: DRIVE.replace("0.0", "y")}, "the deflection voltage is not 0"),
    "keeps its state": (
        "reset",
        {RESET: "last_tick, last_y = None, 0.0", "session = None\n": "session, state = None, 0.0\n"},
        "a beam at rest got",
    ),
    "counts from 0": ("join", {SENSE: SENSE + "        assert last_tick is not None or tick == 0\n"}, "status 1"),
    "takes the ticks before the first for a gap": (
        "join",
        {RESET: "last_tick, last_y, state, load = 0, 0.0, 0.0, 0.0"},
        "as if it had begun at tick 0",
    ),
    "steps on a repeat": (
        "repeat",
        {"if tick != last_tick:": "if True:", "else tick - last_tick": "else max(tick - last_tick, 1)"},
        "when it came again",
    ),
    "steps behind the same answer": (
        "repeat",
        {SENSE: SENSE + "        state *= 0.5 if tick == last_tick else 1\n"},
        "after a repeated tick",
    ),
    "takes an old tick": ("overtaken", {IN_ORDER: ""}, "three ticks late"),
    "one step for a gap": ("gap", {"else tick - last_tick": "else 1"}, "as if no time had passed"),
    "floats only": ("numbers", {SENSE: SENSE + "        assert type(items[2]) is float\n"}, "status 1"),
    "knows every key": ("unknown-keys", {WELCOME: WELCOME + "        assert len(plant) == 10\n"}, "status 1"),
    "counts the items": ("trailing-items", {SENSE: SENSE + "        assert len(items) == 4\n"}, "status 1"),
    "ignores a tune": ("tune", {'"protocol": 1, ': '"protocol": 1, "tunable": True, '}, "but that law gives"),
    "no resume": ("resume", {', "resume": session': "", **{old: old for old in SOONER}}, "must have resume"),
    "forgets in a silence": (
        "resume",
        {
            "        continue\n": "        state = 0.0 if not session or last_tick == 9 else state\n        continue\n",
            **{old: old for old in SOONER},
        },
        "after a silence",
    ),
    "bad exit status": ("bye", {"        break": "        sys.exit(3)"}, "status 3"),
    "ignores the bye": ("bye", {"        break": "        pass", "        link.poll(1000)\n": ""}, "ignored the bye"),
}


def test_each_rule_has_a_broken_copy():
    assert {rule for rule, _, _ in BROKEN.values()} == set(RULES)


@pytest.mark.parametrize("flaw", BROKEN)
def test_a_copy_with_one_rule_broken_fails_with_that_rule_named(check, flaw):
    rule, changes, words = BROKEN[flaw]
    result = check(*copy(changes), status=1)
    assert rules_with("broken", result) == [rule]
    assert words in result.rules[rule]["detail"]
    assert f"1 broken ({rule})" in result.err


def test_implicit_coupling_needs_a_feedthrough(check):
    flags = copy({'{"feedthrough": feedthrough} if implicit else {}': "{}"})
    result = check(*flags, "--set", "loop.coupling=implicit", "--set", "loop.integrator=crank-nicolson", status=1)
    assert rules_with("broken", result) == ["ready"]
    assert "feedthrough" in result.rules["ready"]["detail"]


SOUND = {
    "stateless, and answers every sense": {IN_ORDER: "", LOAD: "load = 0.01 * y"},
    "nonlinear": {DRIVE: DRIVE.replace("-load / a", "max(-2.0, min(2.0, -load * abs(load) * 1e3 / a))")},
    "holds its input through a gap": {
        STEPS: "for step in range(elapsed):\n                motion = (y - last_y) * (step == elapsed - 1)"
    },
    "starts again after a gap": {STEPS: f"state *= elapsed < 2\n            {STEPS}"},
    "adds a signal of the tick": {LOAD: LOAD + " + 1e-5 * (tick % 5)"},
    "sends floats for whole numbers": {DRIVE: '["drive", float(session), float(tick), -load / a, 0.0]'},
    "answers twice": {f"link.send(msgpack.packb({DRIVE}))": f"[link.send(msgpack.packb({DRIVE})) for _ in range(2)]"},
    "stays for the next plant": {"        break": "        session = None"},
}


@pytest.mark.parametrize("kind", SOUND)
def test_an_unusual_controller_that_keeps_the_rules_passes(check, kind):
    assert rules_with("not tried", check(*copy(SOUND[kind]))) == ["tune"]


@pytest.mark.parametrize(
    ("load", "reason"), [(LOAD + ' + 1e-6 * __import__("random").random()', "different answers"), ("load = 0", "never")]
)
def test_rules_about_state_are_not_passed_if_the_answers_cannot_show_it(check, load, reason):
    result = check(*copy({LOAD: load}))
    assert rules_with("held", result) == ["hello", "ready", "drive", "bye"]
    assert reason in result.rules["gap"]["detail"]


@pytest.mark.parametrize(
    "load", [LOAD + " + 1e-5 * (tick % 7)", f"{LOAD}; load *= 1 + tick % 7", "load = 0.01 * y * (1 + tick % 7)"]
)
def test_a_law_that_uses_the_tick_as_its_clock_does_not_break_the_join_rule(check, load):
    assert rules_with("not tried", check(*copy({LOAD: load}))) == ["join", "tune"]


@pytest.mark.parametrize(
    ("changes", "rule"),
    [
        ({"max(tick - last_tick, 1)": "1", "range(tick - last_tick)": "range(tick > last_tick)"}, "gap"),
        ({"/ self.actuator, 0.0": "/ 0, 0.0"}, "drive"),
    ],
)
def test_a_broken_class_fails_with_its_rule_named(check, changes, rule):
    from hil.testing.user_class import forget_classes

    forget_classes()
    changed("controller_class.py", changes)
    assert rules_with("broken", check("--controller", "changed.py:Damper", status=1)) == [rule]


@pytest.fixture
def link(monkeypatch):
    """A link on a fake clock, in place of the socket that `--connect` opens."""
    link = FakeLink()

    @contextmanager
    def attach(*arguments):
        yield SimpleNamespace(transport=link, output="")

    monkeypatch.setattr("hil.testing.conformance.runner.attach", attach)
    return link


class Stateless(Script):
    """A scripted controller that takes no notice of the messages for which `deaf` is true."""

    def __init__(self, link, deaf=lambda message: False, **options):
        super().__init__(link, law=lambda tick, charges: (1e6 * charges[0], 0), **options)
        self.deaf = deaf

    def receive(self, message):
        if not self.deaf(message):
            super().receive(message)


def test_no_hello_breaks_the_first_rule_after_the_timeout_and_passes_no_other(check, link):
    result = check("--connect", "--timeout", 7, status=1)
    assert result.rules["hello"]["detail"] == "no hello came in 7 s"
    assert rules_with("not tried", result) == RULES[1:]
    assert link.clock == pytest.approx(7e9, rel=0.01)  # the check looks at its deadline every 20 ms


def test_a_flood_of_other_messages_does_not_outlast_the_timeout(check, link):
    for time in range(5000):
        link.deliver(time, b"flood", ["drive", 123_456_789, time, 0, 0])
    assert rules_with("broken", check("--connect", "--timeout", 1, status=1)) == ["hello"]
    assert link.clock < 2e9


def test_a_controller_that_freezes_is_blamed_for_one_rule_only(check, link):
    frozen = []

    def deaf(message):
        if message[0] == "welcome" and "unknown_text" in message[1]:
            frozen.append(message)
        return bool(frozen)

    Stateless(link, deaf)
    result = check("--connect", "--timeout", 5, status=1)
    assert rules_with("broken", result) == ["unknown-keys"]
    assert rules_with("not tried", result) == RULES[RULES.index("trailing-items") :]


def test_a_slow_controller_keeps_the_rules_that_it_does_not_meet_with_silence(check, link):
    Stateless(link, lambda message: message[0] == "sense" and len(message) > 5, delays={3: 4500})
    result = check("--connect", "--timeout", 5, status=1)
    assert rules_with("broken", result) == ["trailing-items", "resume", "bye"]
    assert rules_with("not tried", result) == ["tune"]


def test_an_interrupted_check_does_not_pass(check, link):
    def interrupt():
        raise KeyboardInterrupt

    Stateless(link)
    link.at(5, interrupt)
    result = check("--connect", "--junit", "report.xml", status=1)
    assert rules_with("not tried", result) == RULES[3:]
    assert JUnitXml.fromfile("report.xml").errors == len(RULES[3:])


def test_the_report_shows_both_messages_and_keeps_a_controllers_text_as_text(command):
    flags = copy({DRIVE: 'print("\\x1b[2Jheld", flush=True) or ["drive", session, tick, "\\x1b[2J", 0.0]'})
    out = command("test", "conformance", *flags, "--junit", "out/report.xml", status=1).out
    assert "sent:      ['sense', " in out
    assert "came back: ['drive', " in out
    assert "|  [2Jheld" in out
    assert "\x1b" not in out
    [suite] = JUnitXml.fromfile("out/report.xml")
    results = {case.name: [type(result).__name__ for result in case.result] for case in suite}
    assert results == {"hello": [], "ready": [], "drive": ["Failure"]} | {rule: ["Skipped"] for rule in RULES[3:]}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "name the controller"),
        (["tutorial", "--command", "x"], "runs alone"),
        (["--command", "x", "--real-time"], "leave out --real-time"),
        (["--command", "./absent"], "could not be started"),
        (["--command", "x", "--timeout", "0"], "must be positive"),
        (["--command", "x", "--config", "absent"], "no such file"),
    ],
)
def test_bad_arguments_are_refused(command, flags, words):
    assert words in command("test", "conformance", *flags, status=2).err


def test_a_real_folder_named_conformance_holds_scenarios(command):
    write("conformance/case.toml")
    assert command("test", "conformance", "--json").json["passed"] == 1
