"""Arguments and addresses, which are refused before any worker starts."""

import socket
import subprocess
import sys
import threading

import pytest

from cluster import ClusterError, open_backend


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"name": "threads"}, "unknown backend"),
        ({"name": "process", "workers": 0}, "workers"),
        ({"name": "process", "workers": 1.5}, "workers"),
        ({"name": "serial", "address": "127.0.0.1:1"}, "address"),
        ({"name": "process", "address": "127.0.0.1:1"}, "address"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        open_backend(shared_task_data=None, **arguments)


@pytest.mark.parametrize(
    ("form", "cause"),
    [("127.0.0.1:{}", "cannot reach"), ("http://127.0.0.1:{}", "dashboard"), (":{}", "HOST:PORT")],
)
def test_unusable_addresses(form, cause):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(ClusterError, match=cause):
            open_backend("auto", None, address=form.format(silent.getsockname()[1]))


def test_a_context_that_cannot_be_sent():
    with pytest.raises(ClusterError, match="cannot be sent"):
        open_backend("process", threading.Lock(), 1)


def test_a_context_that_workers_cannot_load():
    class Unloadable:
        def __reduce__(self):
            return __import__, ("only_on_the_driver",)

    with pytest.raises(ClusterError, match="only_on_the_driver"):
        open_backend("process", Unloadable(), 1)


def test_serial_work_imports_nothing_heavy():
    code = (
        "import cluster, sys\n"
        "for name in ('serial', 'auto'):\n"
        "    with cluster.open_backend(name, 2) as backend:\n"
        "        print(backend.name, backend.workers, backend.map(pow, [1, 3]))\n"
        "print({'ray', 'numpy', 'loky', 'design', 'tolerance'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.splitlines() == ["serial 1 [2, 8]", "serial 1 [2, 8]", "set()"]
