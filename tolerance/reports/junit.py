"""The results of all of a circuit board's analyses as JUnit XML, for CI servers."""

from __future__ import annotations

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from tolerance.printable import printable
from tolerance.results.board import BoardResult, BoardRow
from tolerance.results.result import Margin, Result
from tolerance.results.verdict import Compliance, compliance_of, verdict_of
from tolerance.results.wording import figure, limit_text, outcome


def junit_xml(board: BoardResult) -> bytes:
    """Return JUnit XML with a test suite for each analysis, and a test case for each limit."""
    root = Element("testsuites", name=printable(board.document.title or board.name))
    root.extend([_suite(row) for row in board.analyses])
    for element in (root, *root):
        for key, tag in (("tests", "testcase"), ("failures", "failure"), ("errors", "error")):
            element.set(key, str(len(element.findall(f".//{tag}"))))
    indent(root)
    return bytes(tostring(root, encoding="utf-8", xml_declaration=True))


def _suite(row: BoardRow) -> Element:
    suite = Element("testsuite", name=printable(row.name))
    result = row.result
    if result is None:
        SubElement(_add_test(suite, "analysis"), "error", message=printable(row.message))
        return suite
    suite.set("time", f"{result.seconds:.3f}")
    for margin in result.margins:
        if margin.has_limit:
            _add_limit(suite, result, margin)
    if not result.passed and suite.find(".//failure") is None:  # it is unstable, or has no value
        reason = printable(" ".join(verdict_of(result).lines()))
        SubElement(_add_test(suite, "analysis"), "failure", message=reason)
    if result.warnings:
        SubElement(suite, "system-err").text = "\n".join(map(printable, result.warnings))
    return suite


def _add_limit(suite: Element, result: Result, margin: Margin) -> None:
    test = _add_test(suite, f"{margin.id} {margin.spec} ({margin.side})".strip())
    text = (
        f"The worst case is {figure(margin.worst, margin.unit)} against {limit_text(margin)}, "
        f"a margin of {figure(margin.margin or 0.0, margin.unit, 4)}."
    )
    compliance = compliance_of(result, margin)
    if compliance is Compliance.MET:
        SubElement(test, "system-out").text = printable(text)
    elif compliance is Compliance.UNSTABLE:
        SubElement(test, "failure", message="The circuit is unstable.")
    else:
        failure = SubElement(test, "failure", message=printable(text))
        failure.text = printable(outcome(margin.offsets)) if margin.offsets else None


def _add_test(suite: Element, name: str) -> Element:
    return SubElement(suite, "testcase", classname=suite.attrib["name"], name=printable(name))
