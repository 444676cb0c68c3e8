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


def exchange_unfit_nodes(
    relay: str, unfit: Collection[str], relays: Iterable[str]
) -> list[set[str]]:
    """Publish the nodes that the run of one `relay` rules out, and return those of the others."""
    from ray.experimental import internal_kv

    if unfit:
        internal_kv._internal_kv_put(relay, ",".join(unfit), namespace=_NAMESPACE)
    else:
        internal_kv._internal_kv_del(relay, namespace=_NAMESPACE)
    others = (name for name in relays if name != relay)
    texts = (internal_kv._internal_kv_get(name, namespace=_NAMESPACE) for name in others)
    return [set(text.decode().split(",")) for text in texts if text]


def usable_groups(
    cpus: Mapping[str, float], unfit: Collection[str], unfit_for_others: Iterable[Collection[str]]
) -> dict[str, float]:
    """Return the number of CPUs in each group of nodes that a run can use, by the group's selector.

    `cpus` has those of each node. The nodes that nobody rules out have the first selector, which is
    "" if they are all. It also matches nodes that are yet to join, so an autoscaler can add them.
    """
    exclusions = [unfit, *unfit_for_others]
    ruled_out = sorted(set().union(*exclusions))
    rest = f"!in({','.join(ruled_out)})" if ruled_out else ""
    groups = {rest: sum(count for node, count in cpus.items() if node not in ruled_out)}
    alike: dict[tuple[bool, ...], list[str]] = {}
    for node in ruled_out:
        if node in cpus and node not in unfit:
            alike.setdefault(tuple(node in nodes for nodes in exclusions), []).append(node)
    for nodes in alike.values():
        groups[f"in({','.join(nodes)})"] = sum(cpus[node] for node in nodes)
    return groups


def least_used_group(groups: Mapping[str, float], in_use: Iterable[str]) -> str:
    """Return the selector of the group for a further worker, given those of the present workers."""
    workers = Counter(in_use)
    staffed = [selector for selector, cpus in groups.items() if cpus]
    return min(staffed, key=lambda s: workers[s] / groups[s], default=next(iter(groups)))


def label_selector(selector: str) -> dict[str, str] | None:
    """Return a group's selector as Ray's option of that name."""
    return {_NODE_LABEL: selector} if selector else None
