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
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import ray

from cluster.backend import ClusterError
from cluster.installation import installed_build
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
    # Compressed, as Ray warns of an actor whose arguments are over 100 kB, like those of a board.
    packed_context: bytes
    variables: Mapping[str, str]
    version: str  # the driver's `installed_build`


@dataclass
class _TurnChannel:
    """The queues of batches to, and of replies from, one Ray worker task."""

    task: Any  # Ray's reference to `take_turn`
    node: str | None = None  # the id of the node that it runs on, once it has begun
    batches: asyncio.Queue[bytes] = field(default_factory=asyncio.Queue)
    replies: asyncio.Queue[bytes | Exception | None] = field(default_factory=asyncio.Queue)


def cluster_cpus() -> int:
    """Return the number of the cluster's CPUs, or 1 if it has none yet."""
    return max(1, int(ray.cluster_resources().get("CPU", 0)))


class Relay:
    """The Ray actor that passes batches and replies between the driver and its workers.

    It also submits the workers. Each is a Ray task that holds a CPU for a few seconds, which is
    called a turn.
    """

    def __init__(self, run: RunContext) -> None:
        _require_version(run)
        self._name = RELAY_PREFIX + run.name
        self._context = ray.put(run)
        self._turns: dict[int, _TurnChannel] = {}
        self._take_turn = _turn_function(self._relay_names())
        self._watch: asyncio.Task[None] | None = None

    async def count_cpus(self) -> int:
        """Return the number of the cluster's CPUs."""
        return cluster_cpus()

    async def begin(self, number: int, batch: bytes, seconds: float) -> bytes | None:
        """Submit worker task `number`, to hold a CPU for `seconds`, and send it a first batch.

        Returns its reply, as `run` does.
        """
        self._watch = self._watch or asyncio.create_task(self._watch_cluster())
        itself = ray.get_runtime_context().current_actor
        task = self._take_turn.remote(itself, number, seconds, self._context)
        turn = self._turns[number] = _TurnChannel(task)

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

        The worker task `number` calls this from its `node`. `last` says that its time is up.
        """
        turn = self._turns.get(number)
        if turn is None:
            return None
        turn.node = node
        if reply is not None:
            turn.replies.put_nowait(reply)
        if not last:
            with suppress(TimeoutError):
                async with asyncio.timeout(_IDLE_SECONDS):
                    return await turn.batches.get()
        turn.replies.put_nowait(None)
        self._turns.pop(number, None)
        return None

    async def cancel(self, number: int) -> None:
        """Cancel worker task `number`, killing its process if it is already running."""
        turn = self._turns.pop(number, None)
        if turn:
            turn.replies.put_nowait(None)
            ray.cancel(turn.task, force=True)

    def _relay_names(self) -> set[str]:
        """Return the names of the relays of all runs on the cluster."""
        names = (actor["name"] for actor in ray.util.list_named_actors(all_namespaces=True))
        return {self._name, *(name for name in names if name.startswith(RELAY_PREFIX))}

    async def _watch_cluster(self) -> None:
        """Keep polling the cluster, and report as lost the workers whose nodes have died.

        Workers that still wait for a CPU are cancelled, to be queued anew, whenever a node dies or
        a run comes or goes. If a node falls silent, as in a power cut, Ray takes minutes to fail
        the tasks that it had, and those that were on their way to it.
        """
        known: set[str] | None = None
        while True:
            with suppress(ray.exceptions.RayError):
                nodes, relays = await asyncio.to_thread(lambda: (ray.nodes(), self._relay_names()))
                dead = {node["NodeID"] for node in nodes if not node["Alive"]}
                changed = known is not None and bool(dead - known)
                if _queue_id(relays) != self._take_turn._uuid:
                    self._take_turn = _turn_function(relays)
                    changed = True
                for number, turn in list(self._turns.items()):
                    if turn.node in dead:
                        turn.replies.put_nowait(ClusterError("its node has died"))
                    elif turn.node is None and changed:
                        await self.cancel(number)
                known = dead
            await asyncio.sleep(_WATCH_SECONDS)


def _turn_function(relays: set[str]) -> Any:
    """Return `take_turn` as a Ray remote function that shares one queue with other runs.

    `relays` names the relay actors of all runs on the cluster. Ray serves the calls of one function
    in order, but may prefer one function to another for ever. It tells functions apart by a random
    id, so the runs on a cluster agree on one. That id must change when a run ends: Ray goes on
    counting the tasks that ended with their owner, and would throttle the function more and more.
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


_runners: dict[str, BatchRunner] = {}  # of the run that had the last turn in this process


def _batch_runner(run: RunContext) -> BatchRunner:
    """Return this process's `BatchRunner` for `run`, reusing the last one if it is that run's."""
    _require_version(run)
    if run.name not in _runners:
        os.environ.update(run.variables)
        _runners.clear()
        _runners[run.name] = BatchRunner(zlib.decompress(run.packed_context))
    return _runners[run.name]


def _require_version(run: RunContext) -> None:
    if run.version != installed_build():
        raise ClusterError(f"driver version {run.version}, worker version {installed_build()}")
