"""A pool of workers on Ray. `cluster.ray_turns` has the side that runs on the cluster."""

from __future__ import annotations

import itertools
import logging
import secrets
import sys
import time
import zlib
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from cluster.addresses import head_node_answers_in_time
from cluster.backend import ONE_THREAD, ClusterError, MissingProgramError
from cluster.hosts import (
    HostProgramVersions,
    Programs,
    describe_missing_programs,
    program_mismatch_warnings,
)
from cluster.installation import version_with_source_digest
from cluster.pool import Pool, Worker, failed_future, worker_start_error
from cluster.ray_connection import (
    is_connection_lost_error,
    ray_session,
    suppress_connection_lost_errors,
)
from cluster.ray_environment import (
    disable_ray_auto_init,
    real_home_environment_variables,
    require_ray_installed,
)
from cluster.serialization import pickle_for_transfer

if TYPE_CHECKING:
    from cluster.ray_turns import RayWorkerSetup, RelayActorStatusReport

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
_MOST_TRIES = 10  # of a question to the relay, which Ray restarts if its process is killed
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
        self._run: RayWorkerSetup  # as the relay should have it
        self._cpus = 1  # of the nodes that can do the work
        self._next_status: Future[RelayActorStatusReport] | None = None
        # These are kept by the node's id, since a restarted relay forgets them.
        self._hosts: dict[str, HostProgramVersions] = {}
        self._shown_warnings: set[str] = set()
        self._counted_at = -_RECOUNT_SECONDS
        self._demand = 0  # the most workers that the recent work could keep busy
        self._demanded_at = 0.0
        self._turns = itertools.count()
        self._cleanup = ExitStack()

    def start(self) -> None:
        require_ray_installed()
        if "ray" not in sys.modules or not sys.modules["ray"].is_initialized():
            self._cleanup.enter_context(ray_session(self._address, self._asked))
            self._private = self._address is None
            self._head = self._address
        elif self._address:
            _log.info("Ray is initialised already, and is used in place of %s.", self._address)
        import ray

        from cluster.ray_turns import RELAY_PREFIX, BatchRelayActor, RayWorkerSetup

        self._cleanup.enter_context(disable_ray_auto_init())  # on the caller's Ray too
        if self._head == "auto":
            self._head = ray.get_runtime_context().gcs_address
        variables = ONE_THREAD | (real_home_environment_variables() if self._private else {})
        context = zlib.compress(self._packed_context)
        self._run = RayWorkerSetup(
            secrets.token_hex(8), 0, context, b"", variables, version_with_source_digest()
        )
        relay = ray.remote(**_RELAY_OPTIONS)(BatchRelayActor)
        self._relay = relay.options(name=RELAY_PREFIX + self._run.name).remote(self._run)
        self.is_remote = not self._private
        if self._private:  # on a shared Ray, a CPU is asked for only once there is work for it
            super().start()

    def _send_shared_data_to_workers(self) -> None:
        self._update_worker_setup(packed_context=zlib.compress(self._packed_context))

    def use_only_hosts_with_programs(self, programs: Programs) -> None:
        packed = pickle_for_transfer(dict(programs)) if programs and self.is_remote else b""
        if packed != self._run.packed_programs:
            self._hosts.clear()
            self._update_worker_setup(packed_programs=packed)
        hosts = self.program_versions_per_host()
        if hosts and not any(host.has_all_programs for host in hosts):
            raise MissingProgramError(describe_missing_programs(hosts))

    def program_versions_per_host(self) -> list[HostProgramVersions]:
        if not self._run.packed_programs:
            return []
        while True:
            status = self._call_relay_actor_and_wait(
                lambda: self._relay.status.remote(complete=True)
            )
            if self._apply_cluster_status(status):
                return list(self._hosts.values())

    def _update_worker_setup(self, **changes: Any) -> None:
        """Change the data or settings that Ray workers are given, and wait until that is done.

        `changes` are fields of `RayWorkerSetup`. They go to the Ray actor that starts the workers.
        """
        self._run = self._run._replace(revision=self._run.revision + 1, **changes)
        self._call_relay_actor_and_wait(lambda: self._relay.revise.remote(self._run))
        self._next_status = _remote_call_future(self._relay.status.remote)

    def _call_relay_actor_and_wait(self, call: Callable[[], Any]) -> Any:
        """Make a `call` to the Ray actor that manages the workers, and return its result.

        A call whose connection fails is tried again. Raises ClusterError if the head node is lost.
        """
        began = time.monotonic()
        for _ in range(_MOST_TRIES):
            answer = _remote_call_future(call)
            while not wait([answer], _RECOUNT_SECONDS).done:
                self.require_cluster_reachable()
            error = answer.exception()
            if error is None or not is_connection_lost_error(error):
                self.startup_seconds += time.monotonic() - began
                return answer.result()
            self.require_cluster_reachable()
            if getattr(error, "actor_init_failed", False):  # Ray does not restart it after that
                break
            time.sleep(_RECOUNT_SECONDS)
        raise worker_start_error(answer)

    def _wait_out_connection_loss_if_any(self, future_of_failed_call: Future[Any]) -> bool:
        self.require_cluster_reachable()
        error = future_of_failed_call.exception()
        # A worker's own failure is a ClusterError.
        if error is None or not is_connection_lost_error(error):
            return False
        self._apply_cluster_status(self._call_relay_actor_and_wait(self._relay.status.remote))
        return True

    def _target_worker_count(self, useful_worker_count: int) -> int:
        now = time.monotonic()
        if now - self._counted_at > _RECOUNT_SECONDS:
            self.require_cluster_reachable()
            self._counted_at = now
            self._poll_cluster_status()
        if self._private:
            return self.workers
        if useful_worker_count >= self._demand or now - self._demanded_at > _DEMAND_SECONDS:
            self._demand = useful_worker_count
            self._demanded_at = now
        return self._cpus_to_request

    @property
    def _cpus_to_request(self) -> int:
        """The number of CPUs to ask for, on a Ray cluster that other jobs may be using too."""
        return min(self._demand, self._asked or _GROWTH * self._cpus)

    def _poll_cluster_status(self) -> None:
        """Take in the latest report on the cluster, and request the next without waiting.

        The reports come from the Ray actor that manages the workers. Ray itself is asked directly
        only the first time. A direct call would hang if the head node had just died, until Ray
        ended this process with no message.
        """
        from cluster.ray_turns import count_cluster_cpus

        asked = self._next_status
        if asked is not None and not asked.done():
            return
        self._next_status = _remote_call_future(self._relay.status.remote)
        # If a lost connection lasts, `require_cluster_reachable` reports it.
        with suppress_connection_lost_errors():
            if asked is None:
                self._record_cluster_cpu_count(count_cluster_cpus())
            else:
                self._apply_cluster_status(asked.result())

    def _apply_cluster_status(self, status: RelayActorStatusReport) -> bool:
        """Update the CPU count from a report on the cluster, and warn of mismatched programs.

        The report comes from the Ray actor that manages the workers. If that actor has lost the
        workers' current data and settings, they are sent again instead, and the result is false.
        """
        if status.revision != self._run.revision:  # Ray has restarted the relay
            self._update_worker_setup()
            return False
        self._record_cluster_cpu_count(status.cpus)
        self._hosts |= status.hosts
        for warning in program_mismatch_warnings(list(self._hosts.values())):
            if warning not in self._shown_warnings:
                self._shown_warnings.add(warning)
                _log.warning("%s", warning)
        return True

    def _record_cluster_cpu_count(self, cpus: int) -> None:
        self._cpus = cpus
        self.workers = self._asked or cpus

    def require_cluster_reachable(self) -> None:
        if sys.modules["ray"].is_initialized() and (
            not self._head or head_node_answers_in_time(self._head)
        ):
            return
        place = f" at {self._head}" if self._head else ""
        raise ClusterError(
            f"the cluster's head node{place} has stopped answering. Nothing that was stored is "
            "lost: `tolerance resume` continues the run, on any backend."
        )

    def _new_worker(self) -> Worker:
        seconds = _LONGEST_TURN_SECONDS * self._cpus / max(self._cpus_to_request, self._cpus)
        seconds = max(seconds, _SHORTEST_TURN_SECONDS)
        return _RayWorker(self._relay, next(self._turns), seconds, self._run.revision)

    def close(self) -> None:
        """Stop this run's workers, and disconnect from Ray if this pool made the connection.

        It kills the actor that relays the batches. Ray then ends all worker tasks that the actor
        submitted, whether they are running or queued.
        """
        # A lost connection must not hide the error that reports it.
        with (
            self._cleanup,
            suppress_connection_lost_errors(),
        ):
            relay = self._relay
            self._relay = None
            if relay is not None and sys.modules["ray"].is_initialized():
                sys.modules["ray"].kill(relay)


class _RayWorker(Worker):
    """A worker that is a Ray task. It queues for a CPU, and frees it again after `seconds`."""

    def __init__(self, relay: Any, number: int, seconds: float, revision: int) -> None:
        self._relay = relay
        self._number = number
        self._seconds = seconds
        self._revision = revision
        self._begun = False

    def submit(self, batch: bytes) -> Future[Any]:
        if self._begun:
            return _remote_call_future(lambda: self._relay.run.remote(self._number, batch))
        self._begun = True
        return _remote_call_future(
            lambda: self._relay.begin.remote(self._number, batch, self._seconds, self._revision)
        )

    def stop(self) -> None:
        with suppress_connection_lost_errors():  # without a connection, the turn has ended already
            self._relay.cancel.remote(self._number)


def _remote_call_future(call: Callable[[], Any]) -> Future[Any]:
    """Make a remote `call` on Ray, and return a future of its result.

    If the connection is gone, the future holds the error.
    """
    try:
        return call().future()
    except Exception as error:
        if not is_connection_lost_error(error):
            raise
        return failed_future(error)
