from design.circuits.cascade.elements import ELEMENTS
from design.responses import RATIOS
from tests.examples import ROOT


def test_the_manual_names_every_element_and_response():
    manual = (ROOT / "docs" / "problem-file.md").read_text(encoding="utf-8")
    names = [*ELEMENTS, *(response.name for response in RATIOS)]
    assert [name for name in names if f"`{name}`" not in manual] == []
