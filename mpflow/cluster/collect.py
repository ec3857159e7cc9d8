"""Keeps the workers busy with the batches that are missing."""

import math
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from mpflow.cluster import pacing
from mpflow.cluster.job import Goal, Job
from mpflow.cluster.pool import Pool, WorkerLost
from mpflow.cluster.progress import Progress
from mpflow.errors import MpflowError
from mpflow.records.cell import Batch
from mpflow.records.moments import Array
from mpflow.records.task import Answer, Task, Unfinished

_MOST_LOSSES = 5  # of one batch, after Dask's own retries
_LOOKAHEAD = 4  # times the batches in flight: how far a cell may run ahead of its first missing one
_GOLDEN = 0.618  # its multiples spread evenly over a period
_CHORES_EVERY = 1.0  # seconds; the store is written that often


@dataclass(frozen=True)
class _Flight:
    """A task that is out. One that goes on from a state which a worker holds is tied to that `worker`."""

    job: Job
    batches: list[Batch]
    start: Array | str | None = None
    worker: str | None = None
    saved_at: float = field(default_factory=time.monotonic)
    size: int | None = None  # of its state
    losses: int = 0


class Collector:
    """Any number of threads may hand it jobs. One of those that wait drives all the jobs, so they share the pool."""

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self._jobs: list[Job] = []
        self._flights: dict[Any, _Flight] = {}
        self._landed: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._turn = threading.Condition()
        self._arrivals: list[tuple[Job, Goal]] = []
        self._driving = False
        self._failure: BaseException | None = None
        self._progress = Progress()
        self._tied: Counter[str] = Counter()  # flights, by worker
        self._flushed: set[Job] = set()
        self._longest_task, self._chores_due = math.inf, 0.0

    def enlist(self, job: Job, goal: Goal) -> None:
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
            with suppress(MpflowError):  # the first error is the one to report
                self._flush()
            raise
        finally:
            with self._turn:
                self._driving = False
                self._turn.notify_all()

    def _drive(self, done: Callable[[], bool]) -> None:
        while True:
            with self._turn:  # so that no other thread sees a job between two states
                for job, goal in self._arrivals:
                    job.aim_at(goal)
                    self._flushed.discard(job)
                    self._jobs += [job] * (job not in self._jobs)
                self._arrivals.clear()
                self._request()
                if finished := {job.store for job in self._jobs if job.finished and job not in self._flushed}:
                    self._flushed = {job for job in self._jobs if job.finished}
                    for store in finished:  # before anyone hears of it
                        store.flush()
                self._turn.notify_all()
                if all(job.finished for job in self._jobs):
                    self._jobs.clear()
                    self._progress.close()
                if done():
                    return
                if time.monotonic() > self._chores_due:
                    self._do_chores()
            try:
                future = self._landed.get(timeout=_CHORES_EVERY)
            except queue.Empty:
                continue
            with self._turn:
                if future in self._flights:
                    self._land(self._recall(future), future)

    def _flush(self) -> None:
        for store in {job.store for job in self._jobs}:
            store.flush()

    def _do_chores(self) -> None:
        self._chores_due = time.monotonic() + _CHORES_EVERY
        self._flush()
        self._show_progress()
        if gone := (+self._tied).keys() - self.pool.workers().keys():  # their tasks would wait for them for ever
            for future in [future for future, flight in self._flights.items() if flight.worker in gone]:
                self._start_again(self._recall(future))

    def _show_progress(self) -> None:
        busy = [job for job in self._jobs if not job.finished]
        done = sum(job.replicas * job.cell.seconds for job in self._jobs)
        left = sum((job.wanted - job.replicas) * job.cell.seconds for job in busy)
        self._progress.show([job.label for job in busy], done, left, self.pool.threads())

    def _task_seconds(self) -> float:
        return min(pacing.task_seconds(self.pool.threads()), self._longest_task)

    def _request(self) -> None:
        """Both what is in flight and what waits its turn are bounded."""
        while len(self._flights) < (capacity := self.pool.capacity()):
            ahead = _LOOKAHEAD * capacity * math.ceil(self._task_seconds() + 1e-9)
            if not (due := {job: batch for job in self._jobs if (batch := job.next_batch(ahead))}):
                return
            # Tasks shrink towards the end, so that all workers finish together.
            left = sum((job.wanted - batch.first) / job.cell.sizes[-1] for job, batch in due.items())
            job = min(due, key=lambda one: one.requested)
            group = 1 if job.cell.has_legs else max(int(min(self._task_seconds(), left / capacity)), 1)
            batches: list[Batch] = []
            while len(batches) < group and (batch := job.next_batch(ahead)):
                job.requested += 1
                if (row := job.store.get(job.cell, batch)) is None:
                    batches.append(batch)
                else:
                    job.counts["reused"] += 1
                    job.receive(batch, row)
            if batches:
                state = job.store.get_checkpoint(job.cell, batches[0]) if job.cell.has_legs else None
                job.counts["resumed"] += state is not None
                self._send(_Flight(job, batches, state))

    def _idle_worker(self, flight: _Flight) -> str | None:
        """One to hand a long batch to, where its own worker has more of them than threads."""
        threads = self.pool.workers()
        if not flight.worker or self._tied[flight.worker] < threads.get(flight.worker, math.inf):
            return None
        return next((worker for worker, count in threads.items() if self._tied[worker] < count), None)

    def _send(self, flight: _Flight) -> None:
        self._progress.start()
        job, seconds = flight.job, self._task_seconds()
        patience = (
            math.inf if flight.size is None else pacing.seconds_between_checkpoints(self.pool.threads(), flight.size)
        )
        moves = bool(self._idle_worker(flight))
        save = moves or time.monotonic() + seconds > flight.saved_at + patience
        batches = [(one.first, one.count) for one in flight.batches]
        task = Task(job.plain_cell, batches, seconds, flight.start, save, not moves, self.pool.threads_of_a_process)
        future = self.pool.submit(job.task, vars(task), worker=flight.worker)
        self._flights[future] = replace(flight, start=None)
        if flight.worker:
            self._tied[flight.worker] += 1
        future.add_done_callback(self._landed.put)

    def _recall(self, future: Any) -> _Flight:
        if worker := (flight := self._flights.pop(future)).worker:
            self._tied[worker] -= 1
        return flight

    def _start_again(self, flight: _Flight) -> None:
        """From what the store has."""
        job = flight.job
        state = job.store.get_checkpoint(job.cell, flight.batches[0]) if job.cell.has_legs else None
        # A worker that lives for less than the time between two checkpoints must still get something done.
        self._send(_Flight(job, flight.batches, state, saved_at=-math.inf, size=flight.size, losses=flight.losses))

    def _land(self, flight: _Flight, future: Any) -> None:
        job, cell = flight.job, flight.job.cell
        try:
            answer: Answer = self.pool.result(future)
        except WorkerLost:
            if flight.losses >= _MOST_LOSSES:
                problem = f"workers keep dying on a batch of {cell.label}; check their memory, their walltime and logs"
                raise MpflowError(problem) from None
            self._longest_task = self._task_seconds() / 2
            return self._start_again(replace(flight, losses=flight.losses + 1))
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
        if not unfinished.legs:
            return self._start_again(flight)
        if flight.size is None:  # batches that began together must not all be saved together
            stagger = flight.batches[0].index * _GOLDEN % 1
            patience = pacing.seconds_between_checkpoints(self.pool.threads(), unfinished.size)
            flight = replace(flight, saved_at=flight.saved_at - stagger * patience)
        flight = replace(flight, start=unfinished.name, size=unfinished.size)
        if (state := unfinished.state) is None:
            return self._send(flight)
        flight = replace(flight, saved_at=time.monotonic())
        if not unfinished.name:  # it was handed over
            flight = replace(flight, start=state, worker=self._idle_worker(flight) or flight.worker)
        self._send(flight)
        flight.job.store.put_checkpoint(flight.job.cell, flight.batches[0], state)
