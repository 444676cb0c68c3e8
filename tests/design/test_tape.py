import numpy as np

from design.symbolic.functions import cos, sin
from design.symbolic.graph import Graph
from design.symbolic.tape import Tape


def test_sines_and_cosines_are_those_of_the_library_to_rounding():
    rng, graph = np.random.default_rng(0), Graph(0)
    angles = np.concatenate(
        [rng.normal(size=5000) * 10 ** rng.uniform(-9, 9, 5000), np.arange(-999, 999) * np.pi / 4]
    )
    found = Tape(graph, [sin(graph.frequency), cos(graph.frequency)])(np.empty((1, 0)), angles)
    truth = np.array([np.sin(angles), np.cos(angles)])
    assert np.all(np.abs(found[:, 0] - truth) <= 5e-16 * np.abs(truth))
