import numpy as np
import pytest

from tolerance.worstcase.cells import (
    find_frequency_indices,
    grid_interval_widths_at,
    index_of_largest_error_per_label,
    locally_worst_case_indices,
)


@pytest.mark.parametrize("seed", range(20))
def test_cells_and_ranks_are_those_of_sorting(seed):
    rng = np.random.default_rng(seed)
    grid = np.cumsum(rng.uniform(0.1, 1, rng.integers(2, 12)))
    frequencies = np.concatenate([grid, rng.uniform(grid[0], grid[-1], 30)])
    cells = np.searchsorted(grid[1:-1], frequencies)
    assert grid_interval_widths_at(grid, frequencies).tolist() == np.diff(grid)[cells].tolist()
    places = find_frequency_indices(grid, frequencies * (1 + rng.choice([-2e-15, 2e-15])))
    assert places.tolist() == [*range(len(grid)), *[-1] * 30]

    errors = rng.normal(size=len(cells))
    errors[rng.integers(len(errors))] = np.inf
    groups = cells - 1  # which leaves out the first cell
    firsts = {}
    for row in np.argsort(-errors):
        firsts.setdefault(groups[row], row)
    assert index_of_largest_error_per_label(groups, errors).tolist() == [
        firsts[g] for g in firsts if g >= 0
    ]


def test_a_leader_is_at_an_edge_or_is_a_peak_that_reaches_the_envelope():
    grid, envelope = np.array([1.0, 2, 3, 4]), np.array([5.0, 6, 7, 9])
    cases = [(1, 0, 0), (1, 1, 0), (1.5, 5.5, 1), (1.6, 8, 1), (2.5, 5.9, 1), (3, 7, 0), (4, 9, 0)]
    frequency, error, peak = np.array(cases).T.copy()
    assert locally_worst_case_indices(grid, envelope, frequency, error, peak > 0).tolist() == [
        6,
        3,
        1,
    ]
