"""The rules that keep the source easy to find one's way in."""

import ast
import re
from collections import Counter
from functools import cache

import pytest

from design.responses import RESPONSE_TYPES
from design.specs.measurements import MEASUREMENTS
from tests.examples import ROOT


def source_files():
    return [
        file
        for package in ("design", "cluster", "tolerance")
        for file in (ROOT / package).rglob("*.py")
    ]


@cache
def all_nodes_of(file):
    return list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))


def nodes_of(file, kind):
    return [node for node in all_nodes_of(file) if isinstance(node, kind)]


def test_no_two_classes_share_a_name():
    names = Counter(node.name for file in source_files() for node in nodes_of(file, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize("question", ["costly", "tuned"])
def test_few_files_ask_what_the_policy_of_effort_answers(question):
    asking = [
        file.name
        for file in source_files()
        if any(node.attr == question for node in nodes_of(file, ast.Attribute))
    ]
    assert len(asking) <= 6, asking


def test_no_caller_tests_the_name_of_a_response():
    names = {*RESPONSE_TYPES, *MEASUREMENTS}

    def tests_a_name(comparison):
        sides = [comparison.left, *comparison.comparators]
        texts = " ".join(map(ast.unparse, sides))
        has_name = any(getattr(node, "value", None) in names for node in ast.walk(comparison))
        asks_for_name = re.search(r"(response|measurement)\.name\b|'response'", texts)
        return "registered_as" in texts or (has_name and asks_for_name)

    assert [
        f"{file.name}: {ast.unparse(comparison)}"
        for file in source_files()
        for comparison in nodes_of(file, ast.Compare)
        if tests_a_name(comparison)
    ] == []


@pytest.mark.parametrize("package", ["design", "tolerance"])
def test_each_subpackage_has_its_folder_of_tests(package):
    subpackages = [file.parent.name for file in (ROOT / package).glob("*/__init__.py")]
    tested = {file.parent.name for file in (ROOT / "tests" / package).glob("*/test_*.py")}
    assert set(subpackages) <= tested
