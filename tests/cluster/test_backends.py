"""Real processes and real Ray."""

import os
import signal
import time
from pathlib import Path

import psutil
import pytest

from cluster import ClusterError, automatic, open_backend


def scaled(context, task):
    return context * task


def process_id(context, task):
    time.sleep(0.02)
    return os.getpid()


def home(context, task):
    return os.environ["HOME"], os.environ["OPENBLAS_NUM_THREADS"]


def fails(context, task):
    if task == 3:
        raise KeyError("three")
    return task


def dies_once(context, task):
    number, marker = task
    if number == 5 and not Path(marker).exists():
        Path(marker).touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return number


def always_dies(context, task):
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize("name", ["process", "ray"])
def test_workers(name, tmp_path):
    before, children = dict(os.environ), set(psutil.Process().children(recursive=True))
    with open_backend(name, 3, workers=2) as backend:
        assert backend.map(scaled, range(500)) == list(range(0, 1500, 3))
        assert backend.map(scaled, []) == []
        assert os.getpid() not in backend.map(process_id, range(20))
        assert backend.map(home, [0]) == [(before["HOME"], "1")]

        started = set(psutil.Process().children(recursive=True)) - children
        for connection in (c for process in started for c in process.net_connections()):
            for address in filter(None, (connection.laddr, connection.raddr)):
                assert address.ip.removeprefix("::ffff:") in ("127.0.0.1", "::1")

        tasks = [(number, str(tmp_path / "died")) for number in range(30)]
        assert backend.map(dies_once, tasks) == list(range(30))
        assert (tmp_path / "died").exists()
        with pytest.raises(KeyError, match="three"):
            backend.map(fails, range(8))
        assert backend.map(scaled, [1, 2]) == [3, 6]
        backend.set_shared_task_data(5)
        assert backend.map(scaled, range(500)) == list(range(0, 2500, 5))
        workers = [psutil.Process(pid) for pid in set(backend.map(process_id, range(20)))]
    assert dict(os.environ) == before
    assert not psutil.wait_procs(workers, timeout=20)[1]


def test_a_task_that_kills_every_worker_is_reported():
    with open_backend("process", None, 1) as backend, pytest.raises(ClusterError, match="in a row"):
        backend.map(always_dies, [0])


def test_auto_starts_workers_only_once_they_pay(monkeypatch):
    with open_backend("auto", 2, workers=2) as backend:
        assert backend.map(scaled, range(100)) == list(range(0, 200, 2))
        assert backend.name == "serial"
        monkeypatch.setattr(automatic, "_WORTH_SECONDS", 0.1)
        ids = backend.map(process_id, range(30))
        assert (backend.name, ids[0] == os.getpid(), ids[-1] == os.getpid()) == (
            "process",
            True,
            False,
        )
