"""A pool of workers on Ray. `cluster.ray_turns` has the side that runs on the cluster."""

from __future__ import annotations

import itertools
import logging
import secrets
import sys
import time
import zlib
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from typing import Any

from cluster.addresses import await_head
from cluster.backend import ONE_THREAD, ClusterError
from cluster.installation import installed_build
from cluster.pool import Pool, Worker, failed_future
from cluster.ray_connection import ray_session
from cluster.ray_environment import real_home, require_ray, without_automatic_start

_log = logging.getLogger(__name__)

# How often to ask whether the head is there, and whether nodes have joined. Asking takes a round
# trip, and a node takes longer than this to start.
_RECOUNT_SECONDS = 2.0
# A request for CPUs stands this long, so that it outlasts the light rounds between heavy ones.
_DEMAND_SECONDS = 5.0
# Without a number of workers, a run asks for at most this many times the cluster's CPUs. An
# autoscaling cluster then grows step by step, for as long as there is work that waits.
_GROWTH = 2
# A run that arrives waits for the turns that are queued before it. So the turns of a run that asks
# for more CPUs than there are get shorter in proportion. A change of turns takes some 20 ms.
_LONGEST_TURN_SECONDS = 5.0
_SHORTEST_TURN_SECONDS = 1.0
_RELAY_OPTIONS = {
    "num_cpus": 0,
    "resources": {"node:__internal_head__": 1e-4},  # the one node that no autoscaler removes
    "max_restarts": -1,
    "max_concurrency": 1 << 16,  # two calls wait there for each turn
}


class RayPool(Pool):
    """A pool of workers that run on Ray.

    It uses the Ray that the caller has initialised, if there is one. Otherwise it joins the cluster
    at `address`, or without an address starts a private Ray on this machine.
    """

    name = "ray"

    def __init__(self, context: Any, workers: int | None, address: str | None) -> None:
        super().__init__(context)
        self._asked = workers
        self._address = address
        self._private = False  # whether this Ray was started for this pool alone
        self._head: str | None = None  # its address, while it is watched
        self._relay: Any = None
        self._cpus = 1  # of the cluster
        self._cpu_count: Future[int] | None = None  # the relay's next answer
        self._counted_at = -_RECOUNT_SECONDS
        self._demand = 0  # the most workers that the recent work could keep busy
        self._demanded_at = 0.0
        self._turns = itertools.count()
        self._cleanup = ExitStack()

    def start(self) -> None:
        require_ray()
        if "ray" not in sys.modules or not sys.modules["ray"].is_initialized():
            self._cleanup.enter_context(ray_session(self._address, self._asked))
            self._private = self._address is None
            self._head = self._address
        elif self._address:
            _log.info("Ray is initialised already, and is used in place of %s.", self._address)
        import ray

        from cluster.ray_turns import RELAY_PREFIX, Relay, RunContext

        self._cleanup.enter_context(without_automatic_start())  # on the caller's Ray too
        if self._head == "auto":
            self._head = ray.get_runtime_context().gcs_address
        variables = ONE_THREAD | (real_home() if self._private else {})
        context = zlib.compress(self._packed_context)
        run = RunContext(secrets.token_hex(8), context, variables, installed_build())
        relay = ray.remote(**_RELAY_OPTIONS)(Relay)
        self._relay = relay.options(name=RELAY_PREFIX + run.name).remote(run)
        if self._private:  # on a shared Ray, a CPU is asked for only once there is work for it
            super().start()

    def _workers_wanted(self, usable: int) -> int:
        now = time.monotonic()
        if now - self._counted_at > _RECOUNT_SECONDS:
            self._require_contact()
            self._counted_at = now
            self._cpus = self._count_cpus()
            self.workers = self._asked or self._cpus
        if self._private:
            return self.workers
        if usable >= self._demand or now - self._demanded_at > _DEMAND_SECONDS:
            self._demand = usable
            self._demanded_at = now
        return self._cpus_to_request

    @property
    def _cpus_to_request(self) -> int:
        """The number of CPUs to ask a shared Ray for."""
        return min(self._demand, self._asked or _GROWTH * self._cpus)

    def _count_cpus(self) -> int:
        """Return the latest known number of the cluster's CPUs, and ask for the next.

        Only the first question goes to Ray itself. Such a call waits for ever on a head node that
        has just died, until Ray ends the driver without a word. The relay's answer is not awaited.
        """
        from cluster.ray_turns import cluster_cpus

        cpus = self._cpus
        with suppress(Exception):  # Ray's client raises a plain Exception once it is disconnected
            asked = self._cpu_count
            if asked is None or asked.done():
                self._cpu_count = self._relay.count_cpus.remote().future()
                cpus = cluster_cpus() if asked is None else asked.result()
        return cpus

    def _require_contact(self) -> None:
        if sys.modules["ray"].is_initialized() and (not self._head or await_head(self._head)):
            return
        place = f" at {self._head}" if self._head else ""
        raise ClusterError(
            f"the cluster's head node{place} has stopped answering. Nothing that was stored is "
            "lost: `tolerance resume` continues the run, on any backend."
        )

    def _new_worker(self) -> Worker:
        seconds = _LONGEST_TURN_SECONDS * self._cpus / max(self._cpus_to_request, self._cpus)
        return _RayWorker(self._relay, next(self._turns), max(seconds, _SHORTEST_TURN_SECONDS))

    def close(self) -> None:
        """Kill the actor that relays this run's batches, and leave a Ray session opened here.

        Ray ends that actor's worker tasks with it, whether they run or wait.
        """
        # A failure here means that the cluster is gone, and must not hide the error that says so.
        with self._cleanup, suppress(Exception):
            relay = self._relay
            self._relay = None
            if relay is not None and sys.modules["ray"].is_initialized():
                sys.modules["ray"].kill(relay)


class _RayWorker(Worker):
    """A worker that waits in Ray's queue for a CPU, and gives it back after `seconds`."""

    def __init__(self, relay: Any, number: int, seconds: float) -> None:
        self._relay = relay
        self._number = number
        self._seconds = seconds
        self._begun = False

    def submit(self, batch: bytes) -> Future[Any]:
        begun = self._begun
        self._begun = True
        try:
            if begun:
                return self._relay.run.remote(self._number, batch).future()
            return self._relay.begin.remote(self._number, batch, self._seconds).future()
        except Exception as error:  # the connection is gone, which the pool finds out and reports
            return failed_future(error)

    def stop(self) -> None:
        with suppress(Exception):  # without a connection, the turn has ended already
            self._relay.cancel.remote(self._number)
