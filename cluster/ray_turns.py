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
from cluster.hosts import Host
from cluster.installation import installed_build
from cluster.ray_placement import (
    exchange_unfit_nodes,
    label_selector,
    least_used_group,
    usable_groups,
)
from cluster.ray_survey import NodeSurvey, working_nodes
from cluster.serialization import BatchRunner

_IDLE_SECONDS = 2.0  # longer than a driver's own work between two rounds
# Ray ends an idle process within a second if other jobs use the CPUs, and loading a new one takes
# seconds. So a process is kept for this long, in which its run usually has its next turn.
_KEPT_SECONDS = 30.0
# The time between two looks for dead nodes, and for runs that have come or gone. It is that of the
# shortest turn.
_WATCH_SECONDS = 1.0
RELAY_PREFIX = "tolerance-relay-"  # of a relay's name, which ends with its run's


class RunContext(NamedTuple):
    """The data and settings that every Ray worker task of one run is given."""

    name: str  # that no other run has
    revision: int  # counts the changes of the context and of the programs
    packed_context: bytes  # compressed, as Ray warns of an actor whose arguments are over 100 kB
    packed_programs: bytes  # which a worker's node must have; empty if there are none
    variables: Mapping[str, str]
    version: str  # the driver's `installed_build`


class RelayStatus(NamedTuple):
    """What the relay knows of the cluster and of its run."""

    revision: int  # of its `RunContext`
    cpus: int  # of the nodes that are not known to lack a program, and at least 1
    hosts: dict[str, Host]


@dataclass
class _TurnChannel:
    """The queues of batches to, and of replies from, one Ray worker task."""

    task: Any  # Ray's reference to `take_turn`
    group: str  # the selector of the nodes that it may run on
    node: str | None = None  # the id of the node that it runs on, once it has begun
    batches: asyncio.Queue[bytes | None] = field(default_factory=asyncio.Queue)
    replies: asyncio.Queue[bytes | Exception | None] = field(default_factory=asyncio.Queue)


def cluster_cpus(left_out: Collection[str] = ()) -> int:
    """Return the number of CPUs on all nodes but those `left_out`, or 1 if there is none yet."""
    nodes = working_nodes(ray.nodes())
    return max(1, int(sum(cpus for node, cpus in nodes.items() if node not in left_out)))


class Relay:
    """The Ray actor that passes batches and replies between the driver and its workers.

    It also submits the workers. Each is a Ray task that holds a CPU for a few seconds, which is
    called a turn.
    """

    def __init__(self, run: RunContext) -> None:
        _require_version(run)
        self._name = RELAY_PREFIX + run.name
        self._revision = run.revision
        self._context = ray.put(run)
        self._survey = NodeSurvey(run.packed_programs)
        self._turns: dict[int, _TurnChannel] = {}
        self._cpus_by_node: dict[str, float] = {}
        self._unfit_for_others: list[set[str]] = []  # the nodes that each other run rules out
        self._take_turn = _turn_function(self._look_around()[1])
        self._watch: asyncio.Task[None] | None = None

    async def status(self, complete: bool = False) -> RelayStatus:
        """Return the present status. If it is to be `complete`, wait for all nodes' answers."""
        if self._watch and self._watch.done():
            self._watch.result()  # it ends only by a fault, which nobody else would see
        if complete:
            await self._survey.wait_for_all()
        cpus = cluster_cpus(self._survey.unfit_nodes)
        return RelayStatus(self._revision, cpus, self._survey.hosts)

    async def revise(self, run: RunContext) -> None:
        """Give later worker tasks another context, and end those that have the old one."""
        self._revision = run.revision
        self._context = ray.put(run)
        if run.packed_programs != self._survey.packed_programs:
            self._survey = NodeSurvey(run.packed_programs)
        for number, turn in list(self._turns.items()):
            if turn.node is None:
                await self.cancel(number)
            else:  # its process is kept, with the code that it has loaded
                turn.batches.put_nowait(None)
                self._end_turn(number)

    async def begin(self, number: int, batch: bytes, seconds: float, revision: int) -> bytes | None:
        """Start Ray worker task `number`, send it a first `batch`, and return its reply.

        The worker keeps its CPU for about `seconds`. `revision` is the revision of the shared data
        that the worker must have. The reply is None if the worker ended without running the batch.
        """
        if revision != self._revision:  # Ray has restarted this actor, with the first context
            await asyncio.sleep(_WATCH_SECONDS)  # the driver sees that in `status`, and mends it
            return None
        self._watch = self._watch or asyncio.create_task(self._watch_cluster())
        itself = ray.get_runtime_context().current_actor
        group = least_used_group(self._groups(), (turn.group for turn in self._turns.values()))
        take_turn = self._take_turn.options(label_selector=label_selector(group))
        task = take_turn.remote(itself, number, seconds, self._context)
        turn = self._turns[number] = _TurnChannel(task, group)

        def report_loss(ended: asyncio.Future[None]) -> None:
            error = ended.exception()
            if isinstance(error, Exception):
                lines = str(error).strip().splitlines() or [type(error).__name__]
                turn.replies.put_nowait(ClusterError(lines[-1]))

        asyncio.wrap_future(task.future()).add_done_callback(report_loss)
        return await self.run(number, batch)

    async def run(self, number: int, batch: bytes) -> bytes | None:
        """Send a batch to worker task `number`. Return its reply, or None if it has ended."""
        turn = self._turns.get(number)
        if turn is None:
            return None
        turn.batches.put_nowait(batch)
        reply = await turn.replies.get()
        if isinstance(reply, Exception):
            raise reply
        return reply

    async def exchange(
        self, number: int, node: str, reply: bytes | None, last: bool
    ) -> bytes | None:
        """Accept a worker's `reply`, and return its next batch, or None to tell it to stop.

        Workers call this method. `number` identifies the worker task, and `node` the Ray node that
        it runs on. `last` is true when the worker's time on the CPU is used up.
        """
        turn = self._turns.get(number)
        if turn is None:
            return None
        if turn.node is None:
            turn.node = node
            last = not await self._survey.is_fit(node)  # it may have joined only just now
        if reply is not None:
            turn.replies.put_nowait(reply)
        if not last:
            with suppress(TimeoutError):
                async with asyncio.timeout(_IDLE_SECONDS):
                    return await turn.batches.get()
        self._end_turn(number)
        return None

    async def cancel(self, number: int) -> None:
        """Cancel worker task `number`, killing its process if it is already running."""
        turn = self._end_turn(number)
        if turn:
            ray.cancel(turn.task, force=True)

    def _end_turn(self, number: int) -> _TurnChannel | None:
        """Forget worker task `number`, tell the driver that it has left, and return it."""
        turn = self._turns.pop(number, None)
        if turn:
            turn.replies.put_nowait(None)
        return turn

    def _groups(self) -> dict[str, float]:
        """Return the CPUs of each group of nodes that this run can use, by the group's selector."""
        return usable_groups(self._cpus_by_node, self._survey.unfit_nodes, self._unfit_for_others)

    def _look_around(self, unfit: Collection[str] = ()) -> tuple[set[str], set[str]]:
        """Note the nodes' CPUs and what other runs rule out, and publish this run's `unfit` nodes.

        Return the ids of the dead nodes, and the names of the relay actors of all runs.
        """
        nodes = ray.nodes()
        names = (actor["name"] for actor in ray.util.list_named_actors(all_namespaces=True))
        relays = {self._name, *(name for name in names if name.startswith(RELAY_PREFIX))}
        self._cpus_by_node = working_nodes(nodes)
        self._unfit_for_others = exchange_unfit_nodes(self._name, unfit, relays)
        return {node["NodeID"] for node in nodes if not node["Alive"]}, relays

    async def _watch_cluster(self) -> None:
        """Poll the cluster for ever, and fail the worker tasks on any node that has died.

        Ray itself takes minutes to fail the tasks that were on, or on their way to, a node that
        falls silent, as in a power cut. Workers that still wait for a CPU are cancelled and queued
        again whenever a node dies, another run starts or ends, or their group of nodes changes.
        """
        known: set[str] | None = None
        while True:
            with suppress(ray.exceptions.RayError):
                dead, relays = await asyncio.to_thread(self._look_around, self._survey.unfit_nodes)
                self._survey.ask(self._cpus_by_node)
                groups = self._groups()
                changed = known is not None and bool(dead - known)
                if _queue_id(relays) != self._take_turn._uuid:
                    self._take_turn = _turn_function(relays)
                    changed = True
                for number, turn in list(self._turns.items()):
                    if turn.node in dead:
                        turn.replies.put_nowait(ClusterError("its node has died"))
                    elif turn.node is None and (changed or turn.group not in groups):
                        await self.cancel(number)
                known = dead
            await asyncio.sleep(_WATCH_SECONDS)


def _turn_function(relays: set[str]) -> Any:
    """Return `take_turn` as a Ray remote function that shares one queue with other runs.

    `relays` names the relay actors of all runs on the cluster. Ray serves the calls of one function
    in order, but may starve one function in favour of another. Ray tells functions apart by an id,
    so all runs derive the same id from `relays`.

    The id must change when a run ends. Ray goes on counting the tasks of a run that has ended, and
    would throttle the function more and more.
    """
    function = ray.remote(num_cpus=1, max_retries=0)(take_turn)
    function._uuid = _queue_id(relays)
    return function


def _queue_id(relays: set[str]) -> uuid.UUID:
    return uuid.uuid5(uuid.NAMESPACE_OID, " ".join(sorted(relays)))


def take_turn(relay: Any, number: int, seconds: float, run: RunContext) -> None:
    """Act as a worker: run batches from the `relay` for about `seconds`, or until none comes."""
    runner = _batch_runner(run)
    reply = None
    deadline = None
    node = ray.get_runtime_context().get_node_id()
    while True:
        clock = time.monotonic() - runner.setup_seconds  # loading code does not use up the turn
        is_over = deadline is not None and clock > deadline
        asked = relay.exchange.remote(number, node, reply, is_over)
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


def _batch_runner(run: RunContext) -> BatchRunner:
    """Return this process's `BatchRunner` for `run`, creating one if the run has changed."""
    _require_version(run)
    key = run.name, run.revision
    if key not in _runners:
        os.environ.update(run.variables)
        _runners.clear()
        _runners[key] = BatchRunner(zlib.decompress(run.packed_context))
    return _runners[key]


def _require_version(run: RunContext) -> None:
    if run.version != installed_build():
        raise ClusterError(f"driver version {run.version}, worker version {installed_build()}")
