"""How work and errors travel, which is the same for processes and for Ray."""

import os
import threading
import time
import traceback

import pytest

from cluster import ClusterError, automatic, open_backend, pool, serialization


class PointError(Exception):
    """Plain pickling cannot rebuild this."""

    def __init__(self, point, reason):
        super().__init__(f"at {point}: {reason}")
        self.point = point


def raises(context, make):
    raise make()


def count(context, task):
    context.append(task)
    return os.getpid(), len(context)


def waits_for(context, task):
    """Make one file, and then wait for another, which only a task beside this one can make."""
    made, awaited = task
    made.touch()
    deadline = time.monotonic() + 60
    while not awaited.exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return os.getpid()


@pytest.fixture(scope="module")
def backend():
    with open_backend("process", [], 2) as opened:
        yield opened


def test_each_worker_keeps_one_copy_of_the_context(backend):
    answers = backend.map(count, range(50)) + backend.map(count, range(50))
    assert len(set(answers)) == 100
    assert backend.startup_seconds > 0


def test_a_long_task_does_not_hold_up_the_others(backend, tmp_path):
    first, last = tmp_path / "first", tmp_path / "last"
    ids = backend.map(waits_for, [(first, last), *[(first, first)] * 4, (last, last)])
    assert ids[0] not in ids[1:]


def test_tiny_tasks_go_in_few_batches(backend, monkeypatch):
    sizes, pack_batch = [], pool.pack_batch

    def counted(function, tasks, *rest):
        sizes.append(len(tasks))
        return pack_batch(function, tasks, *rest)

    monkeypatch.setattr(pool, "pack_batch", counted)
    assert backend.map(lambda context, task: -task, range(5000)) == list(range(0, -5000, -1))
    assert sum(sizes) == 5000
    assert len(sizes) < 50


def test_an_exception_keeps_its_type_attributes_and_origin(backend):
    with pytest.raises(PointError, match=r"^at 3: singular$") as caught:
        backend.map(raises, [lambda: PointError(3, "singular")])
    assert caught.value.point == 3
    assert "raise make()" in "".join(traceback.format_exception(caught.value))


def test_a_task_that_exits_is_not_run_again(backend):
    with pytest.raises(SystemExit, match="no licence"):
        backend.map(raises, [lambda: SystemExit("no licence")])


def test_what_cannot_travel_is_named(backend):
    with pytest.raises(ClusterError, match="a task failed with ValueError"):
        backend.map(raises, [lambda: ValueError(threading.Lock())])
    with pytest.raises(ClusterError, match="cannot be sent"):
        backend.map(lambda context, task: threading.Lock(), [0])
    with pytest.raises(ClusterError, match="cannot be sent"):
        backend.map(count, [threading.Lock()])
    assert backend.map(lambda context, task: task, [1, 2]) == [1, 2]


def test_auto_ships_long_maps_and_keeps_cheap_ones(monkeypatch, tmp_path):
    monkeypatch.setattr(automatic, "_WORTH_SECONDS", -1)
    first, last = tmp_path / "first", tmp_path / "last"
    with open_backend("auto", [], 2) as auto:
        here, there = auto.map(waits_for, [(first, last), (last, first)])
        assert here == os.getpid() != there
        assert (auto.name, auto.workers) == ("process", 2)
        assert auto.startup_seconds > 0

        def fails_here(context, started):
            if started == first:
                waits_for(context, (first, tmp_path / "started"))
                raise KeyError("here")
            waits_for(context, (started, tmp_path / "never"))

        with pytest.raises(KeyError, match="here"):
            auto.map(fails_here, [first, tmp_path / "started"])

        monkeypatch.setattr(automatic, "ROUND_TRIP_SECONDS", 600)
        assert {pid for pid, _ in auto.map(count, range(100))} == {os.getpid()}


def test_auto_goes_on_alone_if_workers_cannot_be_used(monkeypatch):
    monkeypatch.setattr(automatic, "_WORTH_SECONDS", -1)
    with open_backend("auto", threading.Lock(), 2) as auto:
        assert auto.map(lambda context, task: task, range(5)) == [0, 1, 2, 3, 4]
        assert auto.name == "serial"


def test_a_long_batch_is_cut_short_and_the_rest_is_shared(monkeypatch):
    monkeypatch.setattr(serialization, "_BATCH_SECONDS", 0.0)
    reply = serialization.BatchRunner(serialization.pickle_for_transfer(2)).run(
        serialization.pack_batch(pow, [3, 4])
    )
    assert serialization.unpack_reply_or_raise_task_error(reply).answers == [8]


def test_the_time_that_workers_spend_compiling_counts_as_start_up():
    def compiles(context, task):
        time.sleep(0.6)
        os.environ["COMPILED"] = str(float(os.environ.get("COMPILED", 0)) + 0.6)
        return task

    with open_backend("process", None, 1) as backend:
        backend.setup_clock = lambda: float(os.environ.get("COMPILED", 0))
        before, began = backend.startup_seconds, time.perf_counter()
        assert backend.map(compiles, range(3)) == [0, 1, 2]
        assert 1.79 < backend.startup_seconds - before < time.perf_counter() - began
