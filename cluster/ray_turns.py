"""What runs on a Ray cluster: turns on a CPU, and the relay that brings them their batches.

A run's work comes in thousands of short rounds. An actor for each CPU would keep other jobs out
until the run ends, and a Ray task for each batch would queue behind other jobs in every round.
So a worker is a Ray task that keeps its CPU for one turn of a few seconds, and runs the batches
that come meanwhile. Ray's scheduler decides whose turn is next, and its autoscaler sees the turns
that wait. A running task cannot be called, so batches reach it through an actor that needs no CPU.
"""

from __future__ import annotations

import asyncio
import os
import threading
import time
import uuid
import zlib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import ray

from cluster.backend import ClusterError
from cluster.hosts import HostProgramVersions
from cluster.installation import version_with_source_digest
from cluster.ray_placement import (
    cpus_by_usable_node_group,
    exchange_excluded_nodes_with_runs,
    least_loaded_node_group,
    ray_label_selector_option,
)
from cluster.ray_survey import NodeProgramChecker, cpu_counts_of_live_nodes
from cluster.serialization import BatchRunner

_IDLE_SECONDS = 2.0  # longer than a driver's own work between two rounds
# Ray ends an idle process within a second if other jobs use the CPUs, and loading a new one takes
# seconds. So a process is kept for this long, in which its run usually has its next turn.
_KEPT_SECONDS = 30.0
# The time between two looks for dead nodes, and for runs that have come or gone. It is that of the
# shortest turn.
_WATCH_SECONDS = 1.0
RELAY_PREFIX = "tolerance-relay-"  # of a relay's name, which ends with its run's


class RayWorkerSetup(NamedTuple):
    """The data and settings that every Ray worker task of one run is given."""

    name: str  # that no other run has
    revision: int  # counts the changes of the context and of the programs
    packed_context: bytes  # compressed, as Ray warns of an actor whose arguments are over 100 kB
    packed_programs: bytes  # which a worker's node must have; empty if there are none
    variables: Mapping[str, str]
    version: str  # the driver's `version_with_source_digest`


class RelayActorStatusReport(NamedTuple):
    """A report on the cluster's CPUs and installed programs, from the actor that runs workers.

    `revision` tells which version of the workers' data and settings that Ray actor holds.
    """

    revision: int  # of its `RayWorkerSetup`
    cpus: int  # of the nodes that are not known to lack a program, and at least 1
    hosts: dict[str, HostProgramVersions]


@dataclass
class _WorkerTaskQueues:
    """The queues of batches to, and of replies from, one Ray worker task."""

    task: Any  # Ray's reference to `run_batches_for_time_slice`
    group: str  # the selector of the nodes that it may run on
    node: str | None = None  # the id of the node that it runs on, once it has begun
    batches: asyncio.Queue[bytes | None] = field(default_factory=asyncio.Queue)
    replies: asyncio.Queue[bytes | Exception | None] = field(default_factory=asyncio.Queue)


def count_cluster_cpus(excluded_nodes: Collection[str] = ()) -> int:
    """Return the number of CPUs on all nodes but `excluded_nodes`, or 1 if there is none yet."""
    nodes = cpu_counts_of_live_nodes(ray.nodes())
    return max(1, int(sum(cpus for node, cpus in nodes.items() if node not in excluded_nodes)))


class BatchRelayActor:
    """The Ray actor that passes batches and replies between the driver and its workers.

    It also submits the workers. Each is a Ray task that holds a CPU for a few seconds, which is
    called a turn.
    """

    def __init__(self, run: RayWorkerSetup) -> None:
        _require_same_version_as_driver(run)
        self._name = RELAY_PREFIX + run.name
        self._revision = run.revision
        self._context = ray.put(run)
        self._survey = NodeProgramChecker(run.packed_programs)
        self._turns: dict[int, _WorkerTaskQueues] = {}
        self._cpus_by_node: dict[str, float] = {}
        self._unfit_for_others: list[set[str]] = []  # the nodes that each other run rules out
        self._take_turn = _make_remote_worker_function(self._refresh_nodes_and_other_runs()[1])
        self._watch: asyncio.Task[None] | None = None

    async def status(self, complete: bool = False) -> RelayActorStatusReport:
        """Return the present status. If it is to be `complete`, wait for all nodes' answers."""
        if self._watch and self._watch.done():
            self._watch.result()  # it ends only by a fault, which nobody else would see
        if complete:
            await self._survey.wait_for_all_nodes()
        cpus = count_cluster_cpus(self._survey.nodes_lacking_programs)
        return RelayActorStatusReport(self._revision, cpus, self._survey.program_versions_by_node)

    async def revise(self, worker_setup: RayWorkerSetup) -> None:
        """Give later worker tasks another context, and end those that have the old one."""
        self._revision = worker_setup.revision
        self._context = ray.put(worker_setup)
        if worker_setup.packed_programs != self._survey.packed_programs:
            self._survey = NodeProgramChecker(worker_setup.packed_programs)
        for number, turn in list(self._turns.items()):
            if turn.node is None:
                await self.cancel(number)
            else:  # its process is kept, with the code that it has loaded
                turn.batches.put_nowait(None)
                self._retire_worker_task(number)

    async def begin(
        self, worker_id: int, batch: bytes, seconds: float, shared_data_revision: int
    ) -> bytes | None:
        """Start Ray worker task `worker_id`, send it a first `batch`, and return its reply.

        The worker keeps its CPU for about `seconds`. `shared_data_revision` is the revision of the
        shared data that the worker must have. The reply is None if the worker ended without running
        the batch.
        """
        # The revisions differ if Ray has restarted this actor, with the first context.
        if shared_data_revision != self._revision:
            await asyncio.sleep(_WATCH_SECONDS)  # the driver sees that in `status`, and mends it
            return None
        self._watch = self._watch or asyncio.create_task(self._monitor_nodes_and_runs())
        itself = ray.get_runtime_context().current_actor
        group = least_loaded_node_group(
            self._cpus_by_node_group(), (turn.group for turn in self._turns.values())
        )
        take_turn = self._take_turn.options(label_selector=ray_label_selector_option(group))
        task = take_turn.remote(itself, worker_id, seconds, self._context)
        turn = self._turns[worker_id] = _WorkerTaskQueues(task, group)

        def report_loss(ended: asyncio.Future[None]) -> None:
            error = ended.exception()
            if isinstance(error, Exception):
                lines = str(error).strip().splitlines() or [type(error).__name__]
                turn.replies.put_nowait(ClusterError(lines[-1]))

        asyncio.wrap_future(task.future()).add_done_callback(report_loss)
        return await self.run(worker_id, batch)

    async def run(self, worker_id: int, batch: bytes) -> bytes | None:
        """Send a batch to worker task `worker_id`. Return its reply, or None if it has ended."""
        turn = self._turns.get(worker_id)
        if turn is None:
            return None
        turn.batches.put_nowait(batch)
        reply = await turn.replies.get()
        if isinstance(reply, Exception):
            raise reply
        return reply

    async def exchange(
        self, worker_id: int, node: str, reply: bytes | None, is_last_reply: bool
    ) -> bytes | None:
        """Accept a worker's `reply`, and return its next batch, or None to tell it to stop.

        Workers call this method. `worker_id` identifies the worker task, and `node` the Ray node
        that it runs on. `is_last_reply` is true when the worker's time on the CPU is used up.
        """
        turn = self._turns.get(worker_id)
        if turn is None:
            return None
        if turn.node is None:
            turn.node = node
            # The node may have joined only just now.
            is_last_reply = not await self._survey.node_has_all_programs(node)
        if reply is not None:
            turn.replies.put_nowait(reply)
        if not is_last_reply:
            with suppress(TimeoutError):
                async with asyncio.timeout(_IDLE_SECONDS):
                    return await turn.batches.get()
        self._retire_worker_task(worker_id)
        return None

    async def cancel(self, worker_id: int) -> None:
        """Cancel worker task `worker_id`, killing its process if it is already running."""
        turn = self._retire_worker_task(worker_id)
        if turn:
            ray.cancel(turn.task, force=True)

    def _retire_worker_task(self, worker_id: int) -> _WorkerTaskQueues | None:
        """Remove a Ray worker from the active ones, and return its record.

        The driver, which may be waiting for a reply, is told that this worker has ended.
        """
        turn = self._turns.pop(worker_id, None)
        if turn:
            turn.replies.put_nowait(None)
        return turn

    def _cpus_by_node_group(self) -> dict[str, float]:
        """Return the CPUs of each group of nodes that this run can use, by the group's selector."""
        return cpus_by_usable_node_group(
            self._cpus_by_node, self._survey.nodes_lacking_programs, self._unfit_for_others
        )

    def _refresh_nodes_and_other_runs(
        self, excluded_nodes: Collection[str] = ()
    ) -> tuple[set[str], set[str]]:
        """Refresh this actor's record of the cluster's nodes, and of the other runs on it.

        The record holds each node's CPUs, and the nodes that other runs cannot use. Those runs are
        told in turn that this one cannot use the nodes in `excluded_nodes`. Return the ids of the
        dead nodes, and the names of every run's `BatchRelayActor`.
        """
        nodes = ray.nodes()
        names = (actor["name"] for actor in ray.util.list_named_actors(all_namespaces=True))
        relays = {self._name, *(name for name in names if name.startswith(RELAY_PREFIX))}
        self._cpus_by_node = cpu_counts_of_live_nodes(nodes)
        self._unfit_for_others = exchange_excluded_nodes_with_runs(
            self._name, excluded_nodes, relays
        )
        return {node["NodeID"] for node in nodes if not node["Alive"]}, relays

    async def _monitor_nodes_and_runs(self) -> None:
        """Poll the cluster for ever, and fail the worker tasks on any node that has died.

        Ray itself takes minutes to fail the tasks that were on, or on their way to, a node that
        falls silent, as in a power cut. Workers that still wait for a CPU are cancelled and queued
        again whenever a node dies, another run starts or ends, or their group of nodes changes.
        """
        known: set[str] | None = None
        while True:
            with suppress(ray.exceptions.RayError):
                dead, relays = await asyncio.to_thread(
                    self._refresh_nodes_and_other_runs, self._survey.nodes_lacking_programs
                )
                self._survey.request_program_versions(self._cpus_by_node)
                groups = self._cpus_by_node_group()
                changed = known is not None and bool(dead - known)
                if _shared_ray_function_id(relays) != self._take_turn._uuid:
                    self._take_turn = _make_remote_worker_function(relays)
                    changed = True
                for number, turn in list(self._turns.items()):
                    if turn.node in dead:
                        turn.replies.put_nowait(ClusterError("its node has died"))
                    elif turn.node is None and (changed or turn.group not in groups):
                        await self.cancel(number)
                known = dead
            await asyncio.sleep(_WATCH_SECONDS)


def _make_remote_worker_function(relay_actor_names: set[str]) -> Any:
    """Return the workers' Ray remote function, set up so that concurrent jobs take fair turns.

    Ray serves the calls of one function in order, but may starve one function in favour of another.
    It tells functions apart by an id. So all jobs on the cluster give `run_batches_for_time_slice`
    the same id, derived from `relay_actor_names`, the names of all their `BatchRelayActor`s.

    The id must change when a job ends. Ray goes on counting the tasks of a job that has ended, and
    would throttle the function more and more.
    """
    function = ray.remote(num_cpus=1, max_retries=0)(run_batches_for_time_slice)
    function._uuid = _shared_ray_function_id(relay_actor_names)
    return function


def _shared_ray_function_id(relay_actor_names: set[str]) -> uuid.UUID:
    return uuid.uuid5(uuid.NAMESPACE_OID, " ".join(sorted(relay_actor_names)))


def run_batches_for_time_slice(
    relay_actor: Any, worker_id: int, seconds: float, worker_setup: RayWorkerSetup
) -> None:
    """Run batches of tasks as a Ray worker, for about `seconds` or until none is left.

    The batches come from the Ray actor `relay_actor`, which also takes the replies.
    """
    runner = _cached_batch_runner(worker_setup)
    reply = None
    deadline = None
    node = ray.get_runtime_context().get_node_id()
    while True:
        clock = time.monotonic() - runner.setup_seconds  # loading code does not use up the turn
        is_over = deadline is not None and clock > deadline
        asked = relay_actor.exchange.remote(worker_id, node, reply, is_over)
        deadline = deadline or clock + seconds
        batch = asked.future().result()  # `ray.get` would give the CPU away while it waits
        if batch is None:
            break
        reply = runner.run(batch)
    # Ray does not end a process that owns an object.
    keeping = threading.Timer(_KEPT_SECONDS, lambda owned: None, [asked])
    keeping.daemon = True
    keeping.start()


# That of the run which had the last turn in this process, by the run's name and revision.
_runners: dict[tuple[str, int], BatchRunner] = {}


def _cached_batch_runner(worker_setup: RayWorkerSetup) -> BatchRunner:
    """Return the object that runs task batches in this worker process, reusing it if possible.

    A new `BatchRunner` is made if `worker_setup` belongs to another job, or its shared data have
    changed.
    """
    _require_same_version_as_driver(worker_setup)
    key = worker_setup.name, worker_setup.revision
    if key not in _runners:
        os.environ.update(worker_setup.variables)
        _runners.clear()
        _runners[key] = BatchRunner(zlib.decompress(worker_setup.packed_context))
    return _runners[key]


def _require_same_version_as_driver(worker_setup: RayWorkerSetup) -> None:
    if worker_setup.version != version_with_source_digest():
        raise ClusterError(
            f"driver version {worker_setup.version}, worker version {version_with_source_digest()}"
        )
