"""A filter of too many parts for all its vertices has the same worst cases through ngspice."""

import shutil

import pytest

import tolerance
from tests.filters import filter_netlists


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_the_gradient_search_agrees_with_all_vertices():
    linear, simulated = filter_netlists(seed=2, scale=0.03)
    exact = tolerance.check(linear, vertices="all", backend="serial")
    result = tolerance.check(simulated, backend="serial")
    assert result.details["gradient_search"]
    for row, expected in zip(result.margins, exact.margins, strict=True):
        assert row.worst == pytest.approx(expected.worst, abs=1e-3)
