"""The rules that keep the source easy to find one's way in."""

import ast
from collections import Counter

import pytest

from tests.examples import ROOT


def source_files():
    return [
        file
        for package in ("design", "cluster", "tolerance")
        for file in (ROOT / package).rglob("*.py")
    ]


def nodes_of(file, kind):
    tree = ast.parse(file.read_text(encoding="utf-8"))
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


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


@pytest.mark.parametrize("package", ["design", "tolerance"])
def test_each_subpackage_has_its_folder_of_tests(package):
    subpackages = [file.parent.name for file in (ROOT / package).glob("*/__init__.py")]
    tested = {file.parent.name for file in (ROOT / "tests" / package).glob("*/test_*.py")}
    assert set(subpackages) <= tested
