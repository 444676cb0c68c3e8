"""Keeping a run's workers off the nodes that lack its programs, without losing its turns.

Ray has one queue for each choice of nodes, and a node may serve one queue for ever while another
waits. So the runs on a cluster tell each other which nodes they rule out, and all divide the nodes
into the same groups. Each group has one queue, and a run joins those of the groups that it can use.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping

_NODE_LABEL = "ray.io/node-id"  # which Ray gives every node
_NAMESPACE = "tolerance-unfit-nodes"


def exchange_excluded_nodes_with_runs(
    own_actor_name: str, excluded_nodes: Collection[str], all_actor_names: Iterable[str]
) -> list[set[str]]:
    """Tell the other runs on a Ray cluster which nodes this run cannot use, and return theirs.

    `excluded_nodes` holds the ids of the nodes that lack a program that this run needs. A run is
    known by the name of its relay actor, the Ray actor that manages its workers. `own_actor_name`
    is that name for this run, and `all_actor_names` holds those of all runs. The result has a set
    of node ids for each other run that excludes any.
    """
    from ray.experimental import internal_kv

    if excluded_nodes:
        internal_kv._internal_kv_put(own_actor_name, ",".join(excluded_nodes), namespace=_NAMESPACE)
    else:
        internal_kv._internal_kv_del(own_actor_name, namespace=_NAMESPACE)
    others = (name for name in all_actor_names if name != own_actor_name)
    texts = (internal_kv._internal_kv_get(name, namespace=_NAMESPACE) for name in others)
    return [set(text.decode().split(",")) for text in texts if text]


def cpus_by_usable_node_group(
    cpus_by_node: Mapping[str, float],
    excluded_nodes: Collection[str],
    excluded_by_other_runs: Iterable[Collection[str]],
) -> dict[str, float]:
    """Group the Ray nodes that this run can use, and return each group's number of CPUs.

    Nodes are in one group if the same runs exclude them. `excluded_nodes` holds the nodes that this
    run excludes, and `excluded_by_other_runs` those of each other run. The result's keys are Ray
    label selectors, like "in(a,b)". The first is for the nodes that no run excludes, and is "" if
    that is all of them. It also matches nodes that are yet to join, so an autoscaler can add them.
    """
    exclusions = [excluded_nodes, *excluded_by_other_runs]
    ruled_out = sorted(set().union(*exclusions))
    rest = f"!in({','.join(ruled_out)})" if ruled_out else ""
    groups = {rest: sum(count for node, count in cpus_by_node.items() if node not in ruled_out)}
    alike: dict[tuple[bool, ...], list[str]] = {}
    for node in ruled_out:
        if node in cpus_by_node and node not in excluded_nodes:
            alike.setdefault(tuple(node in nodes for nodes in exclusions), []).append(node)
    for nodes in alike.values():
        groups[f"in({','.join(nodes)})"] = sum(cpus_by_node[node] for node in nodes)
    return groups


def least_loaded_node_group(
    cpus_by_group: Mapping[str, float], groups_of_running_workers: Iterable[str]
) -> str:
    """Return the group of Ray nodes with the fewest workers per CPU, for the next worker.

    A group is named by its Ray label selector. `cpus_by_group` gives each group's number of CPUs,
    and `groups_of_running_workers` lists the group of each present worker.
    """
    workers = Counter(groups_of_running_workers)
    staffed = [selector for selector, cpus in cpus_by_group.items() if cpus]
    return min(
        staffed, key=lambda s: workers[s] / cpus_by_group[s], default=next(iter(cpus_by_group))
    )


def ray_label_selector_option(node_id_selector: str) -> dict[str, str] | None:
    """Return Ray's task option `ray_label_selector_option`, which confines a task to certain nodes.

    `node_id_selector` picks nodes by id, like "in(a,b)". If it is empty, the result is None, for
    any node.
    """
    return {_NODE_LABEL: node_id_selector} if node_id_selector else None
