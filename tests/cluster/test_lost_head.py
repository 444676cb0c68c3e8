"""Once the connection is gone, no call of ours makes Ray start a cluster."""

from unittest.mock import Mock

import pytest

from cluster import ClusterError
from cluster.ray_environment import (
    import_ray_in_environment,
    ray_environment_variables,
    temporary_ray_home,
)
from cluster.ray_pool import RayPool


def test_a_pool_that_loses_its_connection_starts_nothing(monkeypatch):
    with (
        temporary_ray_home() as home,
        import_ray_in_environment(ray_environment_variables(home, starts_new_cluster=False)) as ray,
    ):
        from ray._private import auto_init_hook

        import cluster.ray_turns  # noqa: F401 (imported before Ray is mocked)
    start = Mock()
    connected = Mock(return_value=True)
    remote = Mock()
    relay = remote.return_value.return_value.options.return_value.remote.return_value
    # Like most of Ray's calls, this one starts a Ray if it finds none.
    relay.begin.remote = relay.cancel.remote = lambda *arguments: ray.get_actor("relay")
    monkeypatch.setattr(ray, "init", start)
    monkeypatch.setattr(ray, "is_initialized", connected)
    monkeypatch.setattr(ray, "remote", remote)
    monkeypatch.setattr(auto_init_hook, "enable_auto_connect", True)

    pool = RayPool(None, 1, None)
    pool.start()
    connected.return_value = False
    worker = pool._new_worker()
    assert worker.submit(b"").exception()
    worker.stop()
    with pytest.raises(ClusterError, match=r"stopped answering.*tolerance resume"), pool:
        pool.map(print, [1])
    start.assert_not_called()
    assert auto_init_hook.enable_auto_connect

    # A fault of ours is never taken for a lost connection.
    connected.return_value = True
    pool = RayPool(None, 1, None)
    pool.start()
    relay.status.remote = relay.cancel.remote = relay.begin.remote = Mock(side_effect=TypeError)
    monkeypatch.setattr(ray, "kill", Mock(side_effect=TypeError))
    worker = pool._new_worker()
    for call in (pool._poll_cluster_status, lambda: worker.submit(b""), worker.stop, pool.close):
        with pytest.raises(TypeError):
            call()
    assert auto_init_hook.enable_auto_connect
