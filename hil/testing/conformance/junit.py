"""Write a conformance report as JUnit XML, with a test case for each rule."""

from pathlib import Path
from xml.etree import ElementTree

from hil.testing.conformance.runner import Report
from hil.testing.junit import write_xml


def write_junit(report: Report, path: Path) -> None:
    """Write the report as JUnit XML. A report has only printable text, so it has no character that XML forbids."""
    totals = {
        "tests": str(len(report.findings)),
        "failures": str(report.count("broken")),
        "errors": str(report.count("not tried") if report.interrupted else 0),
    }
    skipped = 0 if report.interrupted else report.count("not tried")
    root = ElementTree.Element("testsuites", totals)
    suite = ElementTree.SubElement(root, "testsuite", totals, name="hil test conformance", skipped=str(skipped))
    for finding in report.findings:
        case = ElementTree.SubElement(suite, "testcase", name=finding.rule, classname="conformance")
        if finding.status == "broken":
            failure = ElementTree.SubElement(case, "failure", message=finding.detail)
            failure.text = "\n".join([finding.detail, *finding.evidence, *(f"| {line}" for line in report.output)])
        elif finding.status == "not tried":
            ElementTree.SubElement(case, "error" if report.interrupted else "skipped", message=finding.detail)
        else:
            ElementTree.SubElement(case, "system-out").text = finding.detail
    write_xml(root, path)
