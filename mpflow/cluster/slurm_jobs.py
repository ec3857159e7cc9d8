"""Keeps a number of SLURM jobs alive, never more than were asked for, and says what becomes of them."""

import subprocess
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from mpflow.cluster import slurm_commands
from mpflow.cluster.slurm_commands import JobId, JobReport
from mpflow.errors import MpflowError
from mpflow.messages import log

_LOOKS = (2.0, 30.0)  # seconds between two questions to SLURM: at first, and once nothing has changed for a while
_USUAL_WAIT = 5.0  # seconds, in which even an empty queue may not have started a job
_RETRY_PAUSES = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0)  # seconds after each failure of sbatch that may pass
_MOST_FALSE_STARTS = 3  # in a row, or one for each job if there are more
_ENDED_FROM_OUTSIDE = ("PREEMPTED", "NODE_FAIL", "BOOT_FAIL")  # no fault of the job's
# This shell outlives us, however we end, and then cancels the jobs whose numbers it was sent.
_GUARD = 'trap "" HUP INT TERM; jobs=$(cat); [ -z "$jobs" ] || scancel --quiet $jobs; rm -rf "$0"'


@dataclass(frozen=True)
class _LiveJob:
    worker_name: str
    submitted_at: float = field(default_factory=time.monotonic)


class Jobs:
    """Submits jobs and replaces those that end. dask-jobqueue writes a job's script, but does neither.

    Args:
        scheduler: The Dask scheduler that the workers join.
        script_for: Gives the script of a job whose workers have this name.
        wanted: The number of jobs to keep in the queue.
        private: A folder for the scripts, which is removed at the end.
        give_up: Is told why no job is left, and none will come.
    """

    def __init__(
        self,
        scheduler: Any,
        script_for: Callable[[str], str],
        wanted: int,
        private: Path,
        give_up: Callable[[str], None],
    ) -> None:
        self._scheduler, self._script_for, self._wanted = scheduler, script_for, wanted
        self._private, self._give_up = private, give_up
        self._live: dict[JobId, _LiveJob] = {}
        self._every_job: set[JobId] = set()
        self._joined: set[str] = set()  # the names of all workers so far
        self._false_starts = 0
        self._told: set[str] = set()
        self._ended = threading.Event()

    def __enter__(self) -> Self:
        from distributed import SchedulerPlugin

        joined = self._joined

        class WorkerNames(SchedulerPlugin):
            def add_worker(self, scheduler: Any, worker: str) -> None:
                joined.add(str(scheduler.workers[worker].name))

        self._scheduler.add_plugin(WorkerNames())
        self._guard = subprocess.Popen(
            ["sh", "-c", _GUARD, self._private],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            text=True,
            start_new_session=True,
            env=slurm_commands.environment(),
        )
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        try:
            self._fill()
        except BaseException:
            self._guard.communicate()
            raise
        self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._watcher.join()
        self._guard.communicate()

    def _fill(self) -> None:
        for _ in range(self._wanted - len(self._live)):
            name = f"job{len(self._every_job)}"
            script = self._private / f"{name}.sh"
            script.write_text(self._script_for(name))
            try:
                job = self._submit(script)
            except MpflowError:
                self._wanted = len(self._live)
                raise
            self._live[job] = _LiveJob(name)
            self._every_job.add(job)
            print(*job.cluster_option, job.number, file=self._guard.stdin, flush=True)

    def _submit(self, script: Path) -> JobId:
        """Submit one job.

        sbatch may time out after queuing it, so it is called again only once squeue shows that it did not.
        """
        answer = slurm_commands.submit(script)
        for pause in _RETRY_PAUSES:
            if answer.job and answer.job not in self._every_job:
                break
            if answer.is_refused_for_good:
                raise MpflowError(f"sbatch refused the job: {answer.message}")
            if not answer.is_accepted:
                log.info(f"sbatch failed ({answer.message}); trying again in {pause:g} s")
                if self._ended.wait(pause):
                    break
            queued = slurm_commands.jobs_running(script)
            if queued:
                return queued[0]
            if answer.is_accepted:
                break
            if queued is not None:
                answer = slurm_commands.submit(script)
        if answer.job and answer.job not in self._every_job:
            return answer.job
        if answer.is_accepted:
            problem = f"sbatch took a job and gave it no number of its own ({answer.message or 'it printed nothing'})"
            raise MpflowError(f"{problem}, so no more are submitted; look for it with squeue, and cancel it")
        raise MpflowError(f"sbatch refused the job, and went on failing: {answer.message}")

    def _watch(self) -> None:
        pause = _LOOKS[0]
        while not self._ended.wait(pause):
            before = len(self._every_job)
            try:
                self._look()
                self._fill()
            except MpflowError as error:
                if not self._live:  # or those that are left can finish the run
                    self._give_up(str(error))
                    return
                self._tell(f"{error}; {len(self._live)} job(s) go on")
            pause = _LOOKS[0] if len(self._every_job) > before else min(1.2 * pause, _LOOKS[1])

    def _tell(self, text: str) -> None:
        if text not in self._told:
            self._told.add(text)
            log.info(text)

    def _look(self) -> None:
        states = slurm_commands.queue_states(self._live)
        if states is None:  # a busy controller says nothing of the jobs
            return
        for job, live in list(self._live.items()):
            if job in states:
                state, reason = states[job]
                if state == "PENDING" and time.monotonic() > live.submitted_at + _USUAL_WAIT:
                    self._tell(f"SLURM job {job.number} waits in the queue, for the reason {reason}")
            elif not (report := slurm_commands.report_on(job)).is_alive:  # a site's own squeue may hide jobs
                del self._live[job]
                has_worked = any(name.partition("-")[0] == live.worker_name for name in list(self._joined))
                self._note_the_end(job, report, has_worked)

    def _note_the_end(self, job: JobId, report: JobReport, has_worked: bool) -> None:
        if has_worked or report.state in _ENDED_FROM_OUTSIDE:
            self._false_starts = 0
            log.info(f"SLURM job {job.number} has ended ({report.state or 'no state'}), and is replaced")
            return
        self._false_starts += 1
        problem = f"SLURM job {job.number} ended before its worker could join: {report.details}"
        if self._false_starts < max(_MOST_FALSE_STARTS, self._wanted):
            log.info(problem)
            return
        self._wanted = len(self._live)
        raise MpflowError(problem)
