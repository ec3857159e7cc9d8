"""Where tasks run."""

import importlib.util
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import AbstractContextManager, ExitStack, nullcontext
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Self

import mpflow
from mpflow.cluster import clients
from mpflow.errors import MpflowError
from mpflow.messages import log


class WorkerLost(Exception):
    """The task should be sent again."""


class Pool(ExitStack):
    """Runs each task at once, in this thread: for debugging, and where a cluster would only cost time."""

    def __enter__(self) -> Self:
        return self

    def threads(self) -> int:
        return 1

    def capacity(self) -> int:
        """How many tasks to keep in flight."""
        return 1

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        future: Future[Any] = Future()
        future.set_result(function(*arguments))
        return future

    def result(self, future: Any) -> Any:
        return future.result()


class DaskPool(Pool):
    """Connects when the first task comes, so a run that finds everything stored starts no cluster."""

    def __init__(self, connect: Callable[[], AbstractContextManager[Any]]) -> None:
        super().__init__()
        self._connect, self._client = connect, None
        self._threads, self._counted = 0, -1.0

    @property
    def client(self) -> Any:
        if self._client is None:
            self._client = client = self.enter_context(self._connect())
            _refuse_other_versions(client)
            extra = "" if importlib.util.find_spec("bokeh") else " (its plots need mpflow's dashboard extra)"
            log.info(f"dashboard: {client.dashboard_link}{extra}")
        return self._client

    def threads(self) -> int:
        if self._client is not None and time.monotonic() > self._counted + 2:  # workers may join and leave
            self._threads = self._guarded(lambda: sum(self.client.nthreads().values()))
            self._counted = time.monotonic()
        return self._threads

    def capacity(self) -> int:
        return 2 * self.threads() + 1  # each thread has its next task waiting

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        client = self.client
        return self._guarded(lambda: client.submit(function, *arguments, pure=False))

    def result(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker:
            raise WorkerLost from None
        except MpflowError:
            raise
        except (CancelledError, OSError):  # a task itself touches no file or socket
            raise _lost_scheduler() from None
        except Exception as error:
            problem = f"a task failed on the cluster with {type(error).__name__}: {error}"
            raise MpflowError(
                f"{problem}; check that the scheduler and all workers have mpflow {mpflow.__version__}"
            ) from error

    def _guarded(self, call: Callable[[], Any]) -> Any:
        try:
            return call()
        except Exception as error:
            if isinstance(error, OSError) or self.client.status != "running":
                raise _lost_scheduler() from None
            raise


def _lost_scheduler() -> MpflowError:
    return MpflowError(
        "the Dask scheduler was lost; finished batches are stored, and the same command goes on from them"
    )


def _refuse_other_versions(client: Any) -> None:
    """With a function of the standard library, which also runs where mpflow is missing. Each task checks again."""
    for address, theirs in client.run(resolve_name, "mpflow:__version__", on_error="return").items():
        if theirs != mpflow.__version__ and isinstance(theirs, str | ImportError):
            name = client.scheduler_info(n_workers=-1)["workers"].get(address, {}).get("name", "")
            problem = f"worker {name} at {address} has {f'mpflow {theirs}' if isinstance(theirs, str) else 'no mpflow'}"
            raise MpflowError(f"{problem}, and this run has {mpflow.__version__}; install the same version there")


def connector(
    workers: int | None, scheduler: str | None, slurm: Path | None
) -> Callable[[], AbstractContextManager[Any]]:
    if scheduler:
        return lambda: clients.remote_client(scheduler)
    if slurm:
        from mpflow.cluster.slurm import read_options, slurm_client

        options = read_options(slurm)
        return lambda: slurm_client(**options)
    return lambda: clients.local_client(workers or clients.default_workers())


def choose_pool(
    workers: int | None = None, scheduler: str | None = None, slurm: Path | None = None, client: Any = None
) -> Pool:
    if isinstance(client, str):
        scheduler = client
    elif client is not None:
        return DaskPool(lambda: nullcontext(client))
    return Pool() if workers == 0 and not (scheduler or slurm) else DaskPool(connector(workers, scheduler, slurm))
