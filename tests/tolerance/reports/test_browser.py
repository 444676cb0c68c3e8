"""The page as Chromium lays it out, on a screen and at the width of a sheet of A4."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

import tolerance
from tests.tolerance.reports.pages import DIPLEXER

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
NAME = "<img src=x onerror=\"document.title='run'\"></svg></pre>$a_{ &amp;"
A4 = 688  # pixels between the margins. Letter is wider.

MEASURE = """
const box = element => element.getBoundingClientRect();
const outside = (text, svg) => text.left < svg.left - 1 || text.right > svg.right + 1
  || text.top < svg.top - 1 || text.bottom > svg.bottom + 1;
onload = () => {
  const found = [...document.querySelectorAll("iframe")].map(frame => {
    const page = frame.contentDocument, all = query => [...page.querySelectorAll(query)];
    return {
      title: page.title,
      heading: page.querySelector("h1").textContent,
      sections: all("section").map(section => section.id),
      columns: all("#limits thead th").map(cell => cell.textContent),
      names: all("#limits tbody th").map(cell => cell.firstChild.textContent),
      foreign: all("img, script, iframe").length,
      fetched: frame.contentWindow.performance.getEntriesByType("resource").length,
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      signed: box(page.querySelector("#signature")).height > 0,
      heights: all("svg").map(svg => box(svg).height),
      cut: all("svg text").filter(text => outside(box(text), box(text.ownerSVGElement)))
        .map(text => text.textContent),
    };
  });
  document.body.textContent = "<<" + JSON.stringify(found) + ">>";
};
"""


def laid_out(*pages):
    """Measure each (page, width) in a frame of its own. Only the one local file is loaded."""
    frames = [f'<iframe width={w} srcdoc="{html.escape(page)}"></iframe>' for page, w in pages]
    file = Path("frames.html").absolute()
    file.write_text(f"<meta charset=utf-8><script>{MEASURE}</script>{''.join(frames)}", "utf-8")
    flags = [
        "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
        "--disable-background-networking", "--disable-component-update", "--hide-scrollbars",
        "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={Path('profile').absolute()}",
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]  # fmt: skip
    done = subprocess.run(
        [CHROMIUM, *flags, "--dump-dom", file.as_uri()],
        capture_output=True,
        timeout=180,
        check=True,
    )
    return json.loads(html.unescape(re.search("&lt;&lt;(.*)&gt;&gt;", done.stdout.decode())[1]))


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_the_page_has_its_order_fits_its_width_and_keeps_names_as_text():
    plain = tolerance.load_problem(DIPLEXER).to_dict()
    plain["name"] = plain["specs"][1]["name"] = NAME
    plain["parameters"] = {"L1": {}, "C2": {}}
    result = tolerance.center(
        tolerance.Problem.from_dict(plain, DIPLEXER.parent), max_evaluations=3
    )
    page = Path(tolerance.report(result)).read_text("utf-8")
    screen, paper = laid_out((page, 1100), (page.replace("@media print", "@media all"), A4))
    for seen in (screen, paper):
        assert seen["sections"] == [
            "verdict", "compliance", "cases", "numbers", "response", "bands", "smith",
            "sensitivities", "yield", "analysed", "convergence", "frequencies",
        ]  # fmt: skip
        assert seen["columns"] == [
            "specification", "band", "limit", "nominal", "worst case", "RSS", "Monte Carlo",
            "margin", "result",
        ]  # fmt: skip
        assert seen["heading"] == seen["names"][1] == NAME
        assert seen["title"] == f"{NAME}: tolerance report"
        assert (seen["foreign"], seen["fetched"], seen["overflow"], seen["cut"]) == (0, 0, 0, [])
        assert min(seen["heights"]) > 100
    assert paper["signed"] and not screen["signed"] and max(paper["heights"]) < 900
