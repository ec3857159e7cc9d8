"""Keeps a number of SLURM jobs alive, and says what becomes of them."""

import re
import subprocess
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from mpflow.errors import MpflowError
from mpflow.messages import log

_LOOKS = (2.0, 30.0)  # seconds between two questions to SLURM: at first, and once nothing has changed for a while
_USUAL_WAIT = 5.0  # seconds, in which even an empty queue may not have started a job
_MOST_FALSE_STARTS = 3  # in a row, or one for each job if there are more
_ENDED_FROM_OUTSIDE = ("PREEMPTED", "NODE_FAIL", "BOOT_FAIL")  # no fault of the job's
# It outlives us, however we end, and then cancels the jobs whose numbers it was sent.
_GUARD = 'trap "" HUP INT TERM; jobs=$(cat); [ -z "$jobs" ] || scancel --quiet $jobs; rm -rf "$0"'


def _ask(*words: str) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(words, capture_output=True, text=True, errors="replace", timeout=120, check=False)
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(words, 1, "", str(error))


def _last_words(job: str) -> tuple[str, str]:
    """SLURM's state for a job that has ended, and a sentence on it with the end of its log."""
    shown = _ask("scontrol", "show", "job", job).stdout
    facts = dict(re.findall(r"(JobState|Reason|ExitCode)=(\S+)", shown))
    path = Path(next(iter(re.findall(r"StdErr=(.+)", shown)), f"slurm-{job}.out"))
    said = ", ".join(f"{key} {value}" for key, value in facts.items() if value != "None") or "SLURM has forgotten it"
    try:
        lines = [line.strip() for line in path.read_text(errors="replace").splitlines() if line.strip()]
        ending = f"its log {path} " + (f"ends with: {lines[-1][:300]}" if lines else "is empty")
    except OSError:
        ending = f"it left no log at {path}"
    return facts.get("JobState", ""), f"{said}; {ending}"


class Jobs:
    """dask-jobqueue writes the job script, but neither notices a job's end nor replaces it."""

    def __init__(self, cluster: Any, wanted: int, private: Path, give_up: Callable[[str], None]) -> None:
        self._cluster, self._wanted, self._private, self._give_up = cluster, wanted, private, give_up
        self._names: dict[str, str] = {}  # of the workers of each live job, by its number
        self._joined: set[str] = set()  # the names of all workers so far
        self._submitted = self._false_starts = 0
        self._waits: dict[str, float] = {}
        self._told: set[str] = set()
        self._ended = threading.Event()

    def __enter__(self) -> Self:
        from distributed import SchedulerPlugin

        joined = self._joined

        class Roll(SchedulerPlugin):
            def add_worker(self, scheduler: Any, worker: str) -> None:
                joined.add(str(scheduler.workers[worker].name))

        self._cluster.scheduler.add_plugin(Roll())
        quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "start_new_session": True}
        self._guard = subprocess.Popen(["sh", "-c", _GUARD, self._private], stdin=subprocess.PIPE, text=True, **quiet)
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
        while len(self._names) < self._wanted:
            name, self._submitted = f"job{self._submitted}", self._submitted + 1
            (script := self._private / "job.sh").write_text(self._cluster.job_script().replace("dummy-name", name))
            done = _ask("sbatch", str(script))
            if done.returncode or not (found := re.search(r"\d+", done.stdout)):
                raise MpflowError(f"sbatch refused the job: {' '.join((done.stderr or done.stdout).split())}")
            self._names[found[0]], self._waits[found[0]] = name, time.monotonic()
            print(found[0], file=self._guard.stdin, flush=True)

    def _watch(self) -> None:
        pause = _LOOKS[0]
        while not self._ended.wait(pause):
            before = self._submitted
            try:
                self._look()
                self._fill()
            except MpflowError as error:
                if not self._names:  # or those that are left can finish the run
                    return self._give_up(str(error))
                self._tell(f"{error}; {len(self._names)} job(s) go on")
            pause = _LOOKS[0] if self._submitted > before else min(1.2 * pause, _LOOKS[1])
        return None

    def _tell(self, text: str) -> None:
        if text not in self._told:
            self._told.add(text)
            log.info(text)

    def _look(self) -> None:
        listed = _ask("squeue", "--noheader", "--format=%i|%T|%r", f"--jobs={','.join(self._names)}")
        if listed.returncode and "Invalid job id" not in listed.stderr:  # a busy controller says nothing of the jobs
            return
        rows = {row[0]: row[1:] for line in listed.stdout.splitlines() if len(row := line.strip().split("|")) == 3}
        for job, name in list(self._names.items()):
            if job not in rows:
                del self._names[job]
                self._note_the_end(job, any(one.partition("-")[0] == name for one in list(self._joined)))
            elif rows[job][0] == "PENDING" and time.monotonic() > self._waits[job] + _USUAL_WAIT:
                self._tell(f"SLURM job {job} waits in the queue, for the reason {rows[job][1]}")

    def _note_the_end(self, job: str, has_worked: bool) -> None:
        state, details = _last_words(job)
        if has_worked or state in _ENDED_FROM_OUTSIDE:
            self._false_starts = 0
            log.info(f"SLURM job {job} has ended ({state or 'no state'}), and is replaced")
            return
        self._false_starts += 1
        problem = f"SLURM job {job} ended before its worker could join: {details}"
        if self._false_starts < max(_MOST_FALSE_STARTS, self._wanted):
            log.info(problem)
            return
        self._wanted = len(self._names)
        raise MpflowError(problem)
