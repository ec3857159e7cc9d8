"""SLURM's own commands, and how their answers are read. Nothing that they print is taken on trust."""

import getpass
import glob
import os
import re
import subprocess
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

_PATIENCE = 120  # seconds, for any one command
# These variables would hide jobs from squeue and scancel, or make sbatch wait or submit a whole array.
_MISLEADING_VARIABLES = ("SQUEUE_", "SCANCEL_", "SBATCH_ARRAY", "SBATCH_WAIT")
_JOB_NUMBER = re.compile(r"(?:Submitted batch job )?([0-9]+)(?:(?:;| on cluster )(\S+))?")
# No second try changes these verdicts of sbatch.
_FINAL_REFUSAL = re.compile(r"invalid|unrecognized|violates|denied|not available|not be satisfied|exceeds", re.I)
_LIVE_STATES = ("PENDING", "CONFIGURING", "RUNNING", "SUSPENDED", "REQUEUED", "RESIZING", "STOPPED")


@dataclass(frozen=True)
class JobId:
    """A job's number, and its cluster where the site has several."""

    number: str
    cluster: str = ""

    @property
    def cluster_option(self) -> list[str]:
        return [f"--clusters={self.cluster}"] if self.cluster else []


@dataclass(frozen=True)
class Submission:
    """What sbatch answered. With no `job`, the script may have been queued all the same."""

    job: JobId | None
    is_accepted: bool
    message: str

    @property
    def is_refused_for_good(self) -> bool:
        return not self.is_accepted and bool(_FINAL_REFUSAL.search(self.message))


@dataclass(frozen=True)
class JobReport:
    """What scontrol knows of one job: its state, and a sentence on it that ends with the last line of its log."""

    state: str
    details: str

    @property
    def is_alive(self) -> bool:
        return self.state in _LIVE_STATES


def environment() -> dict[str, str]:
    """The environment in which SLURM's commands say and do only what they are asked."""
    return {name: value for name, value in os.environ.items() if not name.startswith(_MISLEADING_VARIABLES)}


def _run(*words: str) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            words, capture_output=True, text=True, errors="replace", timeout=_PATIENCE, check=False, env=environment()
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(words, 1, "", str(error))


def submit(script: Path) -> Submission:
    """Call sbatch once. A site may print a banner, so the number is on the last line that holds nothing else."""
    done = _run("sbatch", "--parsable", str(script))
    message = " ".join(f"{done.stdout} {done.stderr}".split())[-400:]
    if done.returncode:
        return Submission(None, is_accepted=False, message=message)
    for line in reversed(done.stdout.splitlines()):
        if match := _JOB_NUMBER.fullmatch(line.strip()):
            return Submission(JobId(match[1], match[2] or ""), is_accepted=True, message=message)
    return Submission(None, is_accepted=True, message=message)


def jobs_running(script: Path) -> list[JobId] | None:
    """The user's queued jobs that were made from this script, or None if the controller does not answer."""
    listed = _run("squeue", "--noheader", "--all", "--format=%i|%o", f"--user={getpass.getuser()}")
    if listed.returncode:
        return None
    rows = (line.strip().partition("|") for line in listed.stdout.splitlines())
    return [JobId(number) for number, _, command in rows if number.isdecimal() and command == str(script)]


def queue_states(jobs: Iterable[JobId]) -> dict[JobId, tuple[str, str]] | None:
    """The state and its reason for each job that is still queued, or None if the controller does not answer."""
    by_number = {job.number: job for job in jobs}
    if not by_number:
        return {}
    cluster_option = next(iter(by_number.values())).cluster_option
    words = ("--noheader", "--all", "--format=%i|%T|%r", f"--jobs={','.join(by_number)}", *cluster_option)
    listed = _run("squeue", *words)
    if listed.returncode and "Invalid job id" not in listed.stderr:
        return None
    rows = (line.strip().split("|") for line in listed.stdout.splitlines())
    return {by_number[row[0]]: (row[1], row[2]) for row in rows if len(row) == 3 and row[0] in by_number}


def report_on(job: JobId) -> JobReport:
    """Ask scontrol about a job that squeue no longer lists."""
    shown = _run("scontrol", *job.cluster_option, "show", "job", job.number).stdout
    facts = dict(re.findall(r"(JobState|Reason|ExitCode)=(\S+)", shown))
    summary = ", ".join(f"{key} {value}" for key, value in facts.items() if value != "None")
    path = _log_of(job, shown)
    try:
        lines = [line.strip() for line in path.read_text(errors="replace").splitlines() if line.strip()]
        ending = f"its log {path} " + (f"ends with: {lines[-1][:300]}" if lines else "is empty")
    except OSError:
        ending = f"it left no log at {path}"
    return JobReport(facts.get("JobState", ""), f"{summary or 'SLURM has forgotten it'}; {ending}")


def _log_of(job: JobId, shown: str) -> Path:
    """scontrol leaves some of a log's placeholders as they are, such as the %J that dask-jobqueue asks for."""
    stated = re.search(r"StdErr=(.+)", shown)
    written = stated[1].strip() if stated else f"slurm-{job.number}.out"

    def as_a_pattern(placeholder: re.Match[str]) -> str:
        width, letter = placeholder.groups()
        if letter in "jJA":
            return job.number.zfill(int(width or 0))
        return "%" if letter == "%" else "*"

    matches = sorted(glob.glob(re.sub(r"%([0-9]?)([A-Za-z%])", as_a_pattern, glob.escape(written))))
    return Path(written if os.path.exists(written) or not matches else matches[0])
