"""Keeps the workers busy with missing batches, and merges all batches in their order.

Only the merged prefix of a cell decides when it stops, so the digits do not depend on the workers,
on the order in which results arrive, or on what was stored before.
"""

import queue
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from mpflow.cluster.pool import Pool, WorkerLost
from mpflow.cluster.progress import Progress
from mpflow.errors import MpflowError
from mpflow.messages import log
from mpflow.records.cell import Batch, Cell
from mpflow.records.moments import Sums, merge

_MOST_LOSSES = 5  # of one batch, after Dask's own retries
_LOOKAHEAD = 4  # times the tasks in flight: how far a cell may run ahead of its first missing batch


class BatchStore(Protocol):
    def get(self, cell: Cell, batch: Batch) -> Sums | None: ...

    def put(self, cell: Cell, batch: Batch, sums: Sums) -> None: ...

    def get_checkpoint(self, cell: Cell, batch: Batch) -> bytes | None: ...

    def put_checkpoint(self, cell: Cell, batch: Batch, state: bytes) -> None: ...


@dataclass(eq=False)
class Job:
    """A cell on its way. `goal` turns the merged sums and their replicas into the replicas wanted, up to `most`."""

    cell: Cell
    store: BatchStore
    most: int
    goal: Callable[[Sums, int], int]
    task: Callable[..., Any]  # from the cell as plain data, the first replica, their count and a checkpoint
    label: str = ""
    sums: Sums = field(default_factory=dict)
    replicas: int = 0
    diverged: bool = False
    wanted: int = 0
    merged: int = 0  # batches
    requested: int = 0
    waiting: dict[int, Sums | None] = field(default_factory=dict)  # results that came before their turn
    counts: Counter[str] = field(default_factory=Counter)  # of batches reused, resumed and computed

    @property
    def finished(self) -> bool:
        return self.diverged or self.replicas >= self.wanted

    def has_reached(self, replicas: int) -> bool:
        """Whether nothing more can come of it, for a target of that many."""
        return self.diverged or self.replicas == replicas

    def next_batch(self, ahead: int) -> Batch | None:
        batch = self.cell.batch(self.requested, self.most)
        due = batch and not self.finished and batch.first < self.wanted and self.requested < self.merged + ahead
        return batch if due else None

    def catch_up(self) -> None:
        """Merges what has been waiting, for as long as the goal asks for more."""
        self.wanted = self.goal(self.sums, self.replicas) if not self.diverged else 0
        while not self.finished and self.merged in self.waiting:
            part = self.waiting.pop(self.merged)
            if part is None:
                self.sums, self.replicas, self.diverged = {}, 0, True  # the survivors would be a biased sample
                if self.cell.purpose == "estimate":
                    log.info(f"{self.cell.label} diverged, and is stopped")
                return
            following = self.cell.batch(self.merged + 1, self.most)
            self.sums, self.merged = merge(self.sums, part), self.merged + 1
            self.replicas = following.first if following else self.most
            self.wanted = self.goal(self.sums, self.replicas)

    def receive(self, batch: Batch, sums: Sums | None) -> None:
        self.waiting[batch.index] = sums
        self.catch_up()


@dataclass
class _Flight:
    job: Job
    batch: Batch
    checkpoint: bytes | None
    losses: int = 0


class Collector:
    """Any number of threads may hand it jobs. One of those that wait drives all the jobs, so they share the pool."""

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self._jobs: list[Job] = []
        self._flights: dict[Any, _Flight] = {}
        self._landed: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._turn = threading.Condition()
        self._arrivals: list[tuple[Job, Callable[[Sums, int], int]]] = []
        self._driving = False
        self._failure: BaseException | None = None
        self._progress = Progress()

    def enlist(self, job: Job, goal: Callable[[Sums, int], int]) -> None:
        """A job may come again with a more demanding goal, and goes on from where it is."""
        with self._turn:
            self._arrivals.append((job, goal))
        self._landed.put(None)  # wakes the driver

    def wait(self, jobs: Sequence[Job]) -> None:
        """Until these enlisted jobs are finished."""

        def done() -> bool:
            return not self._arrivals and all(job.finished for job in jobs)

        with self._turn:
            self._turn.wait_for(lambda: not self._driving or done())
            if done():
                return
            if self._failure:
                raise MpflowError("the run was stopped by the error above")
            self._driving = True
        try:
            self._drive(done)
        except BaseException as error:
            self._failure = error
            self._flights.clear()  # Dask drops a task whose future is let go
            self._progress.close()
            raise
        finally:
            with self._turn:
                self._driving = False
                self._turn.notify_all()

    def _drive(self, done: Callable[[], bool]) -> None:
        while True:
            with self._turn:  # so that no other thread sees a job between two states
                for job, goal in self._arrivals:
                    job.goal = goal
                    job.catch_up()
                    self._jobs += [job] * (job not in self._jobs)
                self._arrivals.clear()
                self._request()
                self._turn.notify_all()
                if all(job.finished for job in self._jobs):
                    self._jobs.clear()
                    self._progress.close()
                if done():
                    return
            self._show_progress()
            try:
                future = self._landed.get(timeout=1)
            except queue.Empty:
                continue
            with self._turn:
                if flight := self._flights.pop(future, None):
                    self._land(flight, future)

    def _show_progress(self) -> None:
        busy = [job for job in self._jobs if not job.finished]
        done = sum(job.replicas * job.cell.seconds for job in self._jobs)
        left = sum((job.wanted - job.replicas) * job.cell.seconds for job in busy)
        self._progress.show(", ".join(dict.fromkeys(job.label for job in busy)), done, left, self.pool.threads())

    def _request(self) -> None:
        """Both what is in flight and what waits its turn are bounded."""
        while len(self._flights) < (capacity := self.pool.capacity()):
            due = [(job, batch) for job in self._jobs if (batch := job.next_batch(_LOOKAHEAD * capacity))]
            if not due:
                return
            job, batch = min(due, key=lambda pair: pair[1].index)
            job.requested += 1
            if (sums := job.store.get(job.cell, batch)) is not None:
                job.counts["reused"] += 1
                job.receive(batch, sums)
            else:
                checkpoint = job.store.get_checkpoint(job.cell, batch)
                job.counts["resumed"] += checkpoint is not None
                self._send(_Flight(job, batch, checkpoint))

    def _send(self, flight: _Flight) -> None:
        self._progress.start()
        job, batch = flight.job, flight.batch
        future = self.pool.submit(job.task, job.cell.to_plain(), batch.first, batch.count, flight.checkpoint)
        self._flights[future] = flight
        future.add_done_callback(self._landed.put)

    def _land(self, flight: _Flight, future: Any) -> None:
        job, batch, cell = flight.job, flight.batch, flight.job.cell
        try:
            outcome = self.pool.result(future)
        except WorkerLost:
            flight.losses += 1
            if flight.losses > _MOST_LOSSES:
                problem = f"workers keep dying on a batch of {cell.label}; check their memory and logs"
                raise MpflowError(problem) from None
            return self._send(flight)
        share = batch.count / -(-cell.schedule.total // cell.leg)
        self._progress.count(share * cell.seconds, share * cell.schedule.total)
        if isinstance(outcome, bytes):
            if not job.diverged:
                self._send(_Flight(job, batch, outcome))
            return job.store.put_checkpoint(cell, batch, outcome)
        if outcome is not None:
            job.store.put(cell, batch, outcome)
            job.counts["computed"] += 1
        job.receive(batch, outcome)
