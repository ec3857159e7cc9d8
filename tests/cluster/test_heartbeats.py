"""The one place where mpflow goes behind the public interface of Dask's scheduler."""

from types import SimpleNamespace

import pytest

from mpflow.cluster import clients
from mpflow.cluster.heartbeats import slow_the_heartbeats


@pytest.mark.parametrize(("time_to_live", "expected"), [(None, 1.6), ("300s", 1.6), ("10s", 1)])
def test_many_workers_beat_more_slowly_but_well_within_their_time_to_live(time_to_live, expected):
    import dask
    from distributed import LocalCluster

    local = {"protocol": "tcp://", "host": clients.LOOPBACK, "processes": False}
    local |= dict.fromkeys(("dashboard_address", "worker_dashboard_address"), f"{clients.LOOPBACK}:0")
    with (
        clients.quiet_dask(),
        dask.config.set({"distributed.scheduler.worker-ttl": time_to_live}),
        LocalCluster(n_workers=8, threads_per_worker=1, **local) as cluster,
        clients.client_beside(cluster) as client,
    ):
        worker = cluster.workers[0]
        client.sync(worker.heartbeat)
        assert worker.periodic_callbacks["heartbeat"].callback_time == pytest.approx(1000 * expected)


def test_a_scheduler_without_that_handler_is_left_as_it_is():
    scheduler = SimpleNamespace(handlers={"another": print}, worker_ttl=None)
    slow_the_heartbeats(scheduler)
    assert scheduler.handlers == {"another": print}
