"""Asking the nodes of a Ray cluster which of a run's outside programs they have."""

from __future__ import annotations

import asyncio
import pickle
import socket
from collections.abc import Iterable
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from cluster.hosts import HostProgramVersions, query_local_program_versions

_RECHECK_SECONDS = 1.0  # how soon the wait for an answer notices that the node has died


def cpu_counts_of_live_nodes(nodes: Iterable[dict[str, Any]]) -> dict[str, float]:
    """Return the number of CPUs of each living node that has any, by the node's id."""
    cpus = {node["NodeID"]: node["Resources"].get("CPU", 0) for node in nodes if node["Alive"]}
    return {node: count for node, count in cpus.items() if count}


class NodeProgramChecker:
    """Asks each node of a Ray cluster which outside programs it has, and keeps the answers.

    Each node is asked once, by a task that needs no CPU. `packed_programs` is the pickled
    `Programs`, or is empty if the run needs none.
    """

    def __init__(self, packed_programs: bytes) -> None:
        self.packed_programs = packed_programs
        self._describe_node = ray.remote(num_cpus=0)(_query_node_program_versions)
        self._answers: dict[str, asyncio.Future[HostProgramVersions]] = {}

    @property
    def program_versions_by_node(self) -> dict[str, HostProgramVersions]:
        """The program versions that each node has reported so far, by the node's id.

        Nodes that have since left the cluster are included.
        """
        return {
            node: answer.result()
            for node, answer in self._answers.items()
            if answer.done() and not answer.exception()
        }

    @property
    def nodes_lacking_programs(self) -> list[str]:
        """The ids of the nodes that are known to lack a program."""
        return sorted(
            node
            for node, host in self.program_versions_by_node.items()
            if not host.has_all_programs
        )

    def request_program_versions(
        self, nodes: Iterable[str]
    ) -> list[asyncio.Future[HostProgramVersions]]:
        """Ask the `nodes` for their program versions, and return a future of each answer.

        A node that was asked before is not asked again.
        """
        if not self.packed_programs:
            return []
        answers = []
        for node in nodes:
            if node not in self._answers:
                only_there = NodeAffinitySchedulingStrategy(node, soft=False)
                question = self._describe_node.options(scheduling_strategy=only_there)
                task = question.remote(self.packed_programs)
                self._answers[node] = asyncio.wrap_future(task.future())
            answers.append(self._answers[node])
        return answers

    async def node_has_all_programs(self, node: str) -> bool:
        """Say whether a node has all the programs. If asking fails, the next call asks again."""
        try:
            # Others wait for the same answer, so it must outlive this call's being cancelled.
            hosts = await asyncio.shield(asyncio.gather(*self.request_program_versions([node])))
        except ray.exceptions.RayError:
            self._answers.pop(node, None)
            raise
        return all(host.has_all_programs for host in hosts)

    async def wait_for_all_nodes(self) -> None:
        """Wait until every living node that has CPUs has answered, or failed to."""
        while True:
            answers = self.request_program_versions(
                cpu_counts_of_live_nodes(await asyncio.to_thread(ray.nodes))
            )
            if all(answer.done() for answer in answers):
                return
            await asyncio.wait(answers, timeout=_RECHECK_SECONDS)


def _query_node_program_versions(pickled_programs: bytes) -> HostProgramVersions:
    name = f"{socket.gethostname()} ({ray.util.get_node_ip_address()})"
    return query_local_program_versions(name, pickle.loads(pickled_programs))
