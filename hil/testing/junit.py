"""Write the outcomes of scenarios as JUnit XML, with a test case for each scenario."""

import re
from pathlib import Path
from xml.etree import ElementTree

from hil.host.files import replacing
from hil.testing.runner import Outcome

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def _text(*lines: str) -> str:
    return _NOT_XML.sub("\ufffd", "\n".join(lines))


def write_junit(outcomes: list[Outcome], path: Path) -> None:
    statuses = [outcome.status for outcome in outcomes]
    counts = {"tests": len(outcomes), "failures": statuses.count("failed"), "errors": statuses.count("error")}
    totals = {key: str(count) for key, count in counts.items()}
    totals["time"] = f"{sum(outcome.seconds for outcome in outcomes):.3f}"
    root = ElementTree.Element("testsuites", totals)
    suite = ElementTree.SubElement(root, "testsuite", totals, name="hil test", skipped="0")
    for outcome in outcomes:
        source = Path(outcome.source)
        names = {
            "name": _text(source.stem),
            "classname": _text(".".join(source.parent.parts).strip("/.") or "scenarios"),
            "file": _text(str(source)),
        }
        case = ElementTree.SubElement(suite, "testcase", names, time=f"{outcome.seconds:.3f}")
        if complaints := outcome.complaints:
            tag = "error" if outcome.error else "failure"
            ElementTree.SubElement(case, tag, message=_text(complaints[0].splitlines()[0])).text = _text(*complaints)
        files = sorted(outcome.evidence, key=lambda file: not file.endswith(".png"))  # GitLab shows only the first
        attachments = [f"[[ATTACHMENT|{file}]]" for file in files]
        checks = [f"{'passed' if one.passed else 'FAILED'}: {one}" for one in outcome.checks]
        said = [line.replace("[[ATTACHMENT|", "[ [ATTACHMENT|") for line in (*checks, *outcome.warnings)]
        ElementTree.SubElement(case, "system-out").text = _text(*said, *attachments)
    write_xml(root, path)


def write_xml(root: ElementTree.Element, path: Path) -> None:
    """Write an indented XML document to `path`, replacing any file that is there."""
    ElementTree.indent(root)
    with replacing(path) as file:
        ElementTree.ElementTree(root).write(file, "utf-8", xml_declaration=True)
