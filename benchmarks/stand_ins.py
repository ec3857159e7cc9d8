"""Real Dask workers whose batches only wait, in real time, so that one machine holds a large cluster."""

import asyncio
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import psutil
from distributed import Client, LocalCluster, Worker, get_worker

from mpflow.cluster.clients import LOOPBACK, SETTINGS, client_beside, quiet_dask
from mpflow.cluster.pool import DaskPool
from mpflow.records.cell import Cell
from mpflow.records.rows import Row
from mpflow.records.task import Answer, Unfinished

PROCESSES, WORKERS, THREADS = 2, 32, 4  # with that many workers in each process, and threads in each worker
SECONDS = 320


def wait(row: Row, size: int, task: dict[str, Any]) -> Answer:
    """For as long as the work is modelled to take. Rows and checkpoints have their real sizes."""
    cell, worker = Cell.from_plain(task["cell"]), get_worker().address
    if not cell.has_checkpoints:
        time.sleep(sum(count for _, count in task["batches"]) * cell.seconds)
        return Answer([Row(row.contents, row.values.copy()) for _ in task["batches"]], None, worker)
    if isinstance(task["start"], np.ndarray):
        return Answer([], Unfinished(0, "held", size), worker)
    time.sleep(task["seconds"])
    return Answer(
        [], Unfinished(1, "held" * task["hold"], size, np.zeros(size, np.uint8) if task["save"] else None), worker
    )


async def _serve(address: str) -> None:
    options = {"nthreads": THREADS, "host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0", "memory_limit": 0}
    workers = [await Worker(address, **options) for _ in range(WORKERS)]
    await workers[0].finished()


def _cluster(stack: ExitStack) -> Client:
    stack.enter_context(quiet_dask())
    stack.enter_context(dask.config.set(SETTINGS))
    local = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0", "protocol": "tcp://", "processes": False}
    client = stack.enter_context(client_beside(stack.enter_context(LocalCluster(n_workers=0, **local))))
    for _ in range(PROCESSES):
        words = [sys.executable, "-c", f"import stand_ins; stand_ins.serve({client.scheduler.address!r})"]
        process = subprocess.Popen(words, env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)})
        stack.callback(stack.enter_context(process).kill)
    client.wait_for_workers(PROCESSES * WORKERS)
    return client


def serve(address: str) -> None:
    with quiet_dask(), dask.config.set(SETTINGS):
        asyncio.run(_serve(address))


class _Metered(DaskPool):
    """It adds up the workers' seconds that have come back, watches the memory, and ends the run on time."""

    def __init__(self, client: Client, seconds: float) -> None:
        super().__init__(lambda: nullcontext(client))
        self.worked, self.megabytes, self._end = 0.0, list[float](), time.monotonic() + seconds
        self._seconds: dict[str, float] = {}

    def submit(self, function: Any, task: dict[str, Any], worker: str | None = None) -> Any:
        future, cell = super().submit(function, task, worker), task["cell"]
        work = sum(count for _, count in task["batches"]) * cell["seconds"]
        seconds = 0 if isinstance(task["start"], np.ndarray) else task["seconds"]
        self._seconds[future.key] = seconds if cell["seconds"] > SECONDS else work
        return future

    def result(self, future: Any) -> Any:
        self.worked += self._seconds.pop(future.key)
        memory = psutil.Process().memory_info()
        self.megabytes.append((memory.rss - memory.shared) / 1e6)  # the system drops mapped files when it likes
        return super().result(future)

    def capacity(self) -> int:
        if time.monotonic() > self._end:
            raise TimeoutError
        return super().capacity()


def drive(cell: Cell, by_tolerance: bool, seconds: float = SECONDS) -> str:
    """What client, scheduler and store cost, all of which are in this process."""
    from mpflow.batches.stopping import replicas_wanted
    from mpflow.batches.trajectories import Trajectories
    from mpflow.batches.worker import compute, propagators
    from mpflow.cluster.collect import Collector
    from mpflow.cluster.job import Job
    from mpflow.records.plan import PlannedCell, Target
    from mpflow.storage.batches import ZarrStore

    row, size, threads = Row.of({}), 0, PROCESSES * WORKERS * THREADS
    if cell.has_checkpoints:
        run = Trajectories(cell, *propagators(cell), 0, 1)
        at_the_marks = run.paths.accumulators.totals().nbytes * len(cell.schedule.marks)
        size, target = sum(array.nbytes for array in run.save().values()) + at_the_marks, Target(threads)
    else:
        row = Row.of(compute(cell, 0, 256) or {})
        target = Target(10**13, 1e-9 if by_tolerance else None, 10**8)
    with ExitStack() as stack:
        pool, folder = (
            stack.enter_context(_Metered(_cluster(stack), seconds)),
            stack.enter_context(tempfile.TemporaryDirectory()),
        )
        goal = partial(replicas_wanted, PlannedCell(cell, target))
        job, collector = (
            Job(cell, ZarrStore(Path(folder)), target.replicas, goal, partial(wait, row, size)),
            Collector(pool),
        )
        start = time.process_time()
        with suppress(TimeoutError):
            collector.enlist(job, goal)
            collector.wait([job])
        each = (time.process_time() - start) / pool.worked * 1e3
    peaks = ", ".join(f"{part.max():.0f}" for part in np.array_split(pool.megabytes, 4))
    memory = f"peak MB in each quarter of the tasks: {peaks}"
    about = f"{threads} threads, {pool.worked / threads / seconds:.0%} of whose time came back"
    return f"{each:.2f} ms for each second of their work; {about}; {memory}" + (
        f"; a state has {size / 1e6:.0f} MB" if size else ""
    )
