"""Dask clients: for a local cluster, or for a scheduler that is already running."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from mpflow.errors import MpflowError

LOOPBACK = "127.0.0.1"
DASHBOARD_LINK = f"http://{LOOPBACK}:{{port}}/status"  # Dask would name the scheduler's host, where it does not listen
CONNECT_SECONDS = 15

SETTINGS = {
    "distributed.worker.profile.enabled": False,  # its sampling thread would take the GIL 100 times a second
    "distributed.admin.large-graph-warning-threshold": "10GB",  # a checkpoint is large by right
    "distributed.admin.tick.limit": "1h",  # a compile or a laptop's sleep is no fault
    # At their default rates these monitors take 5% of a core.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.cycle": "5s",
    "distributed.admin.system-monitor.interval": "10s",
}


def default_workers() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Dask logs a closed connection with a traceback, and its `silence_logs` ends before its connections do."""
    import distributed  # noqa: F401  (it sets these levels on import)

    with ExitStack() as stack:
        for name in ("distributed", "distributed.client", "distributed.gc", "tornado.application", "bokeh"):
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        yield


@contextmanager
def local_client(workers: int) -> Iterator[Any]:
    """The workers are threads of this process, since kernels release the GIL.

    So a kernel compiles once, no process has to start, a script needs no `__main__` guard, and a killed
    run leaves nothing behind. Dask's own default would put the dashboards on every interface.
    """
    import dask
    from distributed import Client, LocalCluster

    with (
        quiet_dask(),
        dask.config.set({**SETTINGS, "distributed.scheduler.worker-ttl": None}),  # workers sleep with the laptop
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            worker_dashboard_address=f"{LOOPBACK}:0",
            memory_limit=0,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def remote_client(address: str) -> Iterator[Any]:
    """For tls://, the certificates come from Dask's own configuration."""
    import dask
    from distributed import Client

    with quiet_dask(), dask.config.set(SETTINGS):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            remedy = "check the address, such as tcp://host:8786, and that the scheduler is running"
            raise MpflowError(f"cannot reach a Dask scheduler at {address} ({error}); {remedy}") from None
        with client:
            yield client
