from design.circuits.cascade.elements import ELEMENTS
from design.responses import RATIOS
from tests.examples import ROOT


def test_the_manual_names_every_element_and_response():
    pages = (ROOT / "docs" / name for name in ("problem-file.md", "cascades.md"))
    manual = "".join(page.read_text(encoding="utf-8") for page in pages)
    names = [*ELEMENTS, *(response.name for response in RATIOS)]
    assert [name for name in names if f"`{name}`" not in manual] == []
