import numpy as np
import pytest
from scipy.sparse import csgraph, csr_array

from design.circuits.mna.graphs import (
    connected_components,
    perfect_matching,
    reverse_cuthill_mckee,
    strong_components,
)


def groups_of(labels):
    return sorted(np.flatnonzero(labels == label).tolist() for label in set(labels))


@pytest.mark.parametrize("seed", range(10))
def test_a_shuffled_band_matrix_gets_its_narrow_band_back(seed):
    rng = np.random.default_rng(seed)
    width = int(rng.integers(1, 4))
    places = rng.permutation(np.r_[0:20, 30:45, 60])  # two chains and a lone vertex
    pattern = np.abs(places[:, None] - places) <= width
    order = reverse_cuthill_mckee([np.flatnonzero(row).tolist() for row in pattern])
    assert sorted(order) == list(range(len(places)))
    rows, columns = pattern[np.ix_(order, order)].nonzero()
    assert np.abs(rows - columns).max() <= width + 1


@pytest.mark.parametrize("seed", range(40))
def test_components_and_matchings_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 40))
    pattern = rng.random((size, size)) < 1.5 / size
    if seed % 4:
        pattern[np.arange(size), rng.permutation(size)] = True
    neighbours = [np.flatnonzero(row).tolist() for row in pattern]
    sparse = csr_array(pattern)

    joined = connected_components(size, np.argwhere(pattern).tolist())
    assert sorted(joined) == groups_of(csgraph.connected_components(sparse, directed=False)[1])
    strong = strong_components(neighbours)
    assert sorted(strong) == groups_of(csgraph.connected_components(sparse, connection="strong")[1])
    if csgraph.structural_rank(sparse) < size:
        with pytest.raises(ValueError, match="no single solution"):
            perfect_matching(neighbours)
    else:
        columns = perfect_matching(neighbours)
        assert len(set(columns)) == size and pattern[np.arange(size), columns].all()


def test_a_long_chain_needs_no_recursion():
    chain = [[vertex + 1] for vertex in range(5000)] + [[]]
    assert strong_components(chain) == [[vertex] for vertex in range(5000, -1, -1)]
