"""The tasks in progress. A long batch goes on from task to task where its state is held, and is saved now and then."""

import math
import queue
import time
from collections import Counter, deque
from dataclasses import dataclass, field, replace
from typing import Any

from mpflow.cluster import pacing
from mpflow.cluster.job import Job
from mpflow.cluster.pool import Pool, WorkerLost
from mpflow.cluster.progress import Progress
from mpflow.errors import MpflowError
from mpflow.records.cell import Batch
from mpflow.records.moments import Array
from mpflow.records.task import Answer, Task, Unfinished

_DASKS_TRIES = 4  # workers that die under a task before Dask gives it up
_MOST_DEATHS = 6 * _DASKS_TRIES  # of workers under one batch, with nothing saved in between
_GOLDEN = 0.618  # its multiples spread evenly over a period


@dataclass(frozen=True)
class _Flight:
    """Some batches on their way through a task.

    If they go on from a state that a `worker` holds, they are tied to it.
    """

    job: Job
    batches: list[Batch]
    start: Array | str | None = None
    worker: str | None = None
    saved_at: float = field(default_factory=time.monotonic)
    size: int | None = None  # of its state
    deaths: int = 0
    seconds: float = 0.0  # that its task was given
    leaves: bool = False  # whether its task sends the state back, for another worker


class Flights:
    """Sends tasks and takes in their results.

    The future of each task that has ended is put in `ended`, for `receive`.
    """

    def __init__(self, pool: Pool, progress: Progress) -> None:
        self.pool, self._progress = pool, progress
        self.landed: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._out: dict[Any, _Flight] = {}
        self._waiting: deque[_Flight] = deque()  # their states stay in the store until their turn
        self._carried: dict[Any, int] = {}  # the bytes of each state that is on its way to a worker
        self._tied: Counter[str] = Counter()  # flights, by worker
        self._leaving: Counter[str] = Counter()
        self._longest_task = math.inf

    def __len__(self) -> int:
        return len(self._out) + len(self._waiting)

    def task_seconds(self) -> float:
        return min(pacing.task_seconds(self.pool.threads()), self._longest_task)

    def add(self, job: Job, batches: list[Batch]) -> None:
        self._waiting.append(_Flight(job, batches))
        self.send_waiting()

    def clear(self) -> None:
        """Forget all tasks. Dask drops a task whose future is let go."""
        for kept in (self._out, self._waiting, self._carried, self._tied, self._leaving):
            kept.clear()

    def send_waiting(self) -> None:
        while self._waiting and len(self._out) < self.pool.capacity():
            if sum(self._carried.values()) >= pacing.MOST_BYTES_CARRIED:
                return
            flight = self._waiting.popleft()
            if (job := flight.job).cell.has_legs and flight.start is None:
                flight = replace(flight, start=job.store.get_checkpoint(job.cell, flight.batches[0]))
                job.counts["resumed"] += flight.start is not None and flight.size is None and not flight.deaths
            self._send(replace(flight, worker=flight.worker and self._idlest_worker()))

    def recover(self) -> None:
        """Start again the tasks that are tied to a worker which is gone, since they would wait for it for ever."""
        if gone := (+self._tied).keys() - self.pool.workers().keys():
            for future in [future for future, flight in self._out.items() if flight.worker in gone]:
                self._start_again(self._recall(future), deaths=1)

    def _idlest_worker(self) -> str | None:
        threads = self.pool.workers()
        return min(threads, key=lambda worker: self._tied[worker] - threads[worker], default=None)

    def _should_leave(self, flight: _Flight) -> bool:
        """Whether a long batch should move, since its worker has more of them than threads and another worker is idle."""
        threads, own = self.pool.workers(), flight.worker
        if not own or self._tied[own] - self._leaving[own] < threads.get(own, math.inf):
            return False
        idle = sum(max(count - self._tied[worker], 0) for worker, count in threads.items())
        return idle > self._leaving.total() + len(self._waiting)

    def _send(self, flight: _Flight) -> None:
        self._progress.start()
        job, seconds, start = flight.job, self.task_seconds(), flight.start
        patience = (
            math.inf if flight.size is None else pacing.seconds_between_checkpoints(self.pool.threads(), flight.size)
        )
        leaves = isinstance(start, str) and self._should_leave(flight)
        save = leaves or time.monotonic() + seconds > flight.saved_at + patience
        batches = [(one.first, one.count) for one in flight.batches]
        task = Task(job.plain_cell, batches, seconds, start, save, not leaves, self.pool.threads_of_a_process)
        future = self.pool.submit(job.task, vars(task), worker=flight.worker)
        self._out[future] = replace(flight, start=None, seconds=seconds, leaves=leaves)
        if not isinstance(start, str | None):
            self._carried[future] = start.nbytes
        if flight.worker:
            self._tied[flight.worker] += 1
            self._leaving[flight.worker] += leaves
        future.add_done_callback(self.landed.put)

    def _recall(self, future: Any) -> _Flight:
        self._carried.pop(future, None)
        if worker := (flight := self._out.pop(future)).worker:
            self._tied[worker] -= 1
            self._leaving[worker] -= flight.leaves
        return flight

    def _start_again(self, flight: _Flight, deaths: int) -> None:
        """Queue a task again, from what the store has.

        Short-lived workers must get something done, so tasks shorten and save sooner.
        """
        if (deaths := flight.deaths + deaths) >= _MOST_DEATHS:
            problem = f"workers keep dying on a batch of {flight.job.cell.label}"
            raise MpflowError(f"{problem}; check their memory, their walltime and logs") from None
        if deaths // _DASKS_TRIES > flight.deaths // _DASKS_TRIES:
            self._longest_task = min(self._longest_task, flight.seconds / 2)
        self._waiting.append(replace(flight, worker=None, saved_at=-math.inf, deaths=deaths))

    def land(self, future: Any) -> None:
        """Store the result of a task that has ended, and send whatever it left undone."""
        if future not in self._out:
            return None
        flight = self._recall(future)
        job, cell = flight.job, flight.job.cell
        try:
            answer: Answer = self.pool.result(future)
        except WorkerLost:
            return self._start_again(flight, _DASKS_TRIES)
        legs = math.ceil(cell.schedule.total / cell.leg)
        for batch, row in zip(flight.batches, answer.rows, strict=False):
            self._progress.count(batch.count / legs * cell.seconds, batch.count / legs * cell.schedule.total)
            if row is not None:
                job.store.put(cell, batch, row)
                job.counts["computed"] += 1
            job.receive(batch, row)
        if job.diverged or None in answer.rows:
            return None
        if answer.unfinished:
            share = answer.unfinished.legs * flight.batches[0].count / legs
            self._progress.count(share * cell.seconds, share * cell.schedule.total)
            self._go_on(replace(flight, worker=answer.worker), answer.unfinished)
        elif rest := flight.batches[len(answer.rows) :]:
            self._send(_Flight(job, rest))

    def _go_on(self, flight: _Flight, unfinished: Unfinished) -> None:
        job, name, state = flight.job, unfinished.name, unfinished.state
        if not name and state is None:
            return self._start_again(flight, deaths=1)
        if flight.size is None:  # batches that began together must not all be saved together
            stagger = flight.batches[0].index * _GOLDEN % 1
            patience = pacing.seconds_between_checkpoints(self.pool.threads(), unfinished.size)
            flight = replace(flight, saved_at=flight.saved_at - stagger * patience)
        flight = replace(flight, size=unfinished.size)
        if state is not None:
            flight = replace(flight, saved_at=time.monotonic(), deaths=0)
        if name:
            self._send(replace(flight, start=name))
        if state is not None:
            kept = job.store.put_checkpoint(job.cell, flight.batches[0], state)
            if not name:
                self._waiting.append(replace(flight, start=None if kept else state))
