"""The results of all of a circuit board's analyses as JUnit XML, for CI servers."""

from __future__ import annotations

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from tolerance.printable import without_control_characters
from tolerance.results.board import BoardResult, BoardRow
from tolerance.results.result import Margin, Result
from tolerance.results.verdict import LimitCompliance, compliance_of, verdict_of
from tolerance.results.wording import describe_corner, format_with_unit, limit_text


def junit_xml(board: BoardResult) -> bytes:
    """Return JUnit XML with a test suite for each analysis, and a test case for each limit."""
    root = Element(
        "testsuites", name=without_control_characters(board.document.title or board.name)
    )
    root.extend([_test_suite_element(row) for row in board.analyses])
    for element in (root, *root):
        for key, tag in (("tests", "testcase"), ("failures", "failure"), ("errors", "error")):
            element.set(key, str(len(element.findall(f".//{tag}"))))
    indent(root)
    return bytes(tostring(root, encoding="utf-8", xml_declaration=True))


def _test_suite_element(row: BoardRow) -> Element:
    suite = Element("testsuite", name=without_control_characters(row.name))
    result = row.result
    if result is None:
        SubElement(
            _add_test_case_element(suite, "analysis"),
            "error",
            message=without_control_characters(row.message),
        )
        return suite
    suite.set("time", f"{result.seconds:.3f}")
    for margin in result.margins:
        if margin.has_limit:
            _add_test_case_for_limit(suite, result, margin)
    if not result.passed and suite.find(".//failure") is None:  # it is unstable, or has no value
        reason = without_control_characters(" ".join(verdict_of(result).summary_lines()))
        SubElement(_add_test_case_element(suite, "analysis"), "failure", message=reason)
    if result.warnings:
        SubElement(suite, "system-err").text = "\n".join(
            map(without_control_characters, result.warnings)
        )
    return suite


def _add_test_case_for_limit(suite: Element, result: Result, margin: Margin) -> None:
    test = _add_test_case_element(suite, f"{margin.id} {margin.spec} ({margin.side})".strip())
    text = (
        f"The worst case is {format_with_unit(margin.worst, margin.unit)} against "
        f"{limit_text(margin)}, "
        f"a margin of {format_with_unit(margin.margin or 0.0, margin.unit, 4)}."
    )
    compliance = compliance_of(result, margin)
    if compliance is LimitCompliance.MET:
        SubElement(test, "system-out").text = without_control_characters(text)
    elif compliance is LimitCompliance.UNSTABLE:
        SubElement(test, "failure", message="The circuit is unstable.")
    else:
        failure = SubElement(test, "failure", message=without_control_characters(text))
        failure.text = (
            without_control_characters(describe_corner(margin.offsets)) if margin.offsets else None
        )


def _add_test_case_element(suite: Element, name: str) -> Element:
    return SubElement(
        suite, "testcase", classname=suite.attrib["name"], name=without_control_characters(name)
    )
