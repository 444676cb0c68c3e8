"""Runs that rule out different nodes still meet in one queue on each node."""

import random

import pytest

from cluster.ray_placement import cpus_by_usable_node_group, least_loaded_node_group


def matches(selector, node):
    listed = selector.partition("(")[2].rstrip(")").split(",")
    return (node in listed) == selector.startswith("in")


@pytest.mark.parametrize("seed", range(20))
def test_each_node_has_one_queue_which_every_run_that_can_use_it_joins(seed):
    rng = random.Random(seed)
    cpus = {node: rng.randint(1, 4) for node in "abcdef"}
    runs = [rng.sample("abcdefx", rng.randint(0, 4)) for _ in range(3)]  # x has left
    queues = {node: set() for node in [*cpus, "new"]}
    for unfit in runs:
        groups = cpus_by_usable_node_group(
            cpus, unfit, [other for other in runs if other is not unfit]
        )
        assert sum(groups.values()) == sum(n for node, n in cpus.items() if node not in unfit)
        for node, joined in queues.items():
            selectors = [selector for selector in groups if matches(selector, node)]
            assert len(selectors) == (node not in unfit)
            joined.update(selectors)
    assert all(len(joined) <= 1 for joined in queues.values())


def test_workers_are_spread_by_the_groups_cpus_and_else_wait_for_new_nodes():
    workers = []
    for _ in range(8):
        workers.append(least_loaded_node_group({"!in(a,b)": 0, "in(a)": 1, "in(b)": 3}, workers))
    assert sorted(workers) == ["in(a)"] * 2 + ["in(b)"] * 6
    assert least_loaded_node_group(cpus_by_usable_node_group({"a": 2}, ["a"], []), []) == "!in(a)"
