"""SLURM's commands as shell scripts that start no worker. `scripts/slurm-one-node` meets the real ones."""

import os
import signal
import stat
import sys
import time
from pathlib import Path

import dask
import pytest
from support import ENVIRONMENT, PENDULUM, ROOT, command, start, wait_for, write_study

import mpflow
from mpflow.cluster import slurm_jobs
from mpflow.cluster.slurm import read_options

LOOPBACK = {"scheduler_options": {"host": "127.0.0.1"}}
COMMANDS = {
    "sbatch": 'cp "$2" script; echo x >>submitted; echo "Submitted batch job $(wc -l <submitted)"',
    "squeue": 'echo "1|PENDING|QOSMaxJobsPerUserLimit"',
    "scontrol": 'echo "JobState=FAILED Reason=NonZeroExitCode ExitCode=1:0"; echo "StdErr=$PWD/job.log"',
    "scancel": 'echo "$@" >cancelled',
}


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    def install(**changes):
        for name, body in (COMMANDS | changes).items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)

    install()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setitem(ENVIRONMENT, "PATH", f"{tmp_path}{os.pathsep}{ENVIRONMENT['PATH']}")
    monkeypatch.setattr(slurm_jobs, "_LOOKS", (0.05, 0.05))
    monkeypatch.setattr(slurm_jobs, "_USUAL_WAIT", 0)
    return install


def test_options_keep_their_types(tmp_path):
    (path := tmp_path / "slurm.yaml").write_text("jobs: 2\nwalltime: 12:00:00\naccount: 0123\nnanny: false\nqueue:\n")
    assert read_options(path) == {"jobs": 2, "walltime": "12:00:00", "account": "0123", "nanny": False}


def test_the_keys_are_in_private_files_and_not_in_the_script(slurm):
    with mpflow.slurm_client(**LOOPBACK):
        words = Path("script").read_text().split()
        key = Path(words[words.index("--tls-key") + 1])
        assert "PRIVATE" in key.read_text()
        assert "PRIVATE" not in words
        assert [stat.S_IMODE(path.stat().st_mode) & 0o077 for path in (key, key.parent)] == [0, 0]
    assert not key.parent.exists()


def test_the_sites_settings_stand_unless_the_user_gives_others(slurm):
    site = {"cores": 12, "processes": 3, "memory": "48GB", "queue": "site", "job-script-prologue": ["module load x"]}
    site |= {"worker-extra-args": ["--lifetime 1h"], "scheduler-options": LOOPBACK["scheduler_options"]}
    with dask.config.set({f"jobqueue.slurm.{key}": one for key, one in site.items()}), mpflow.slurm_client(queue="own"):
        script = Path("script").read_text()
    for part in ("--cpus-per-task=12", "--nworkers 3", "-p own", "module load x", "--lifetime 1h", "tls://127.0.0.1"):
        assert part in script


def test_a_job_that_is_rejected_gives_slurms_reason(slurm):
    slurm(sbatch="echo 'sbatch: error: invalid partition specified' >&2; exit 1")
    with (
        pytest.raises(mpflow.MpflowError, match=r"refused the job.*invalid partition"),
        mpflow.slurm_client(**LOOPBACK),
    ):
        pytest.fail("there is no cluster to use")


def test_a_job_that_waits_gives_slurms_reason(slurm, capsys):
    with mpflow.slurm_client(**LOOPBACK):
        wait_for(lambda: "job 1 waits in the queue, for the reason QOSMaxJobsPerUserLimit" in capsys.readouterr().err)
    assert Path("cancelled").read_text().split() == ["--quiet", "1"]


def test_jobs_that_die_at_their_start_end_the_run_with_their_log(slurm):
    slurm(squeue="true")
    Path("job.log").write_text("starting\npython: No module named distributed\n")
    expected = r"before its worker could join.*FAILED.*job\.log ends with: python: No module"
    with mpflow.slurm_client(**LOOPBACK) as client, pytest.raises(mpflow.MpflowError, match=expected):
        mpflow.run(PENDULUM, client=client)
    assert len(Path("submitted").read_text().split()) == 3


def test_a_job_that_is_pre_empted_is_replaced(slurm):
    slurm(squeue='echo "6|RUNNING|None"', scontrol="echo JobState=PREEMPTED")
    with mpflow.slurm_client(**LOOPBACK):
        wait_for(lambda: len(Path("submitted").read_text().split()) == 6)
        time.sleep(0.5)
    assert len(Path("submitted").read_text().split()) == 6


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_the_jobs_end_however_the_run_does(slurm, tmp_path, how):
    Path("slurm.yaml").write_text("jobs: 2\nscheduler_options: {host: 127.0.0.1}\n")
    slurm(squeue='echo "1|RUNNING|None"; echo "2|RUNNING|None"')
    words = ("mpflow", "run", write_study(tmp_path / "s.yaml", PENDULUM), "--slurm", "slurm.yaml")
    with start(*words) as process:
        next(line for line in process.stderr if line.startswith("dashboard"))
        process.send_signal(how)
    wait_for(lambda: not list(tmp_path.glob(".mpflow-keys-*")))
    assert Path("cancelled").read_text().split() == ["--quiet", "1", "2"]


@pytest.mark.slow
def test_ctrl_c_is_not_taken_for_success(slurm, tmp_path):
    Path("slurm.yaml").write_text("scheduler_options: {host: 127.0.0.1}\n")
    words = ("mpflow", "run", write_study(tmp_path / "s.yaml", PENDULUM), "--slurm", "slurm.yaml")
    # A suite that runs in the background inherits an ignored SIGINT.
    with start(*words, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as process:
        next(line for line in process.stderr if line.startswith("dashboard"))
        process.send_signal(signal.SIGINT)
        assert "interrupted" in process.communicate()[1]
    assert process.returncode == 130
    assert Path("cancelled").read_text().split() == ["--quiet", "1"]


@pytest.mark.slow
def test_the_workflow_submits_its_jobs_from_a_thread(slurm, tmp_path):
    slurm(sbatch="echo 'sbatch: error: invalid partition specified' >&2; exit 1")
    Path("slurm.yaml").write_text("scheduler_options: {host: 127.0.0.1}\n")
    write_study(tmp_path / "s.yaml", PENDULUM)
    words = ("snakemake", "-c1", "--snakefile", ROOT / "Snakefile", "--config", "studies=[s.yaml]", "slurm=slurm.yaml")
    with start(*words) as process:
        assert "invalid partition" in process.communicate()[1]


def submitted():
    return len(Path("submitted").read_text().split())


@pytest.mark.parametrize(
    "answer",
    [
        'echo "Welcome to cluster 2, which has 500 nodes"; echo "70$(wc -l <submitted)"',
        'echo "2 days until the maintenance"; echo "70$(wc -l <submitted)"; echo "1 job is queued"',
        'echo 12; echo "Submitted batch job 70$(wc -l <submitted)"',
    ],
)
def test_a_banner_is_not_taken_for_the_jobs_number(slurm, answer):
    slurm(sbatch=f"echo x >>submitted; {answer}", squeue='echo "701|RUNNING|None"; echo "702|RUNNING|None"')
    with mpflow.slurm_client(jobs=2, **LOOPBACK):
        time.sleep(0.5)
    assert submitted() == 2
    assert Path("cancelled").read_text().split() == ["--quiet", "701", "702"]


@pytest.mark.parametrize("answer", ["true", "echo 'your job is in good hands'", "echo 7"])
def test_no_more_is_submitted_than_was_asked_for_whatever_sbatch_answers(slurm, answer):
    slurm(sbatch=f"echo x >>submitted; {answer}", squeue="true")
    with pytest.raises(mpflow.MpflowError, match="no number of its own"), mpflow.slurm_client(jobs=3, **LOOPBACK):
        pytest.fail("there is no cluster to use")
    assert submitted() <= 2


def test_the_users_filters_do_not_hide_live_jobs(slurm, monkeypatch):
    monkeypatch.setenv("SQUEUE_PARTITION", "other")
    slurm(squeue='echo x >>asked; [ -n "$SQUEUE_PARTITION" ] || echo "1|RUNNING|None"')
    with mpflow.slurm_client(**LOOPBACK):
        wait_for(lambda: Path("asked").exists() and len(Path("asked").read_text().split()) > 5)
    assert submitted() == 1


BUSY = "echo 'sbatch: error: Batch job submission failed: Socket timed out on send/recv operation' >&2; exit 1"


def test_a_busy_controller_is_asked_again_within_a_bound(slurm, monkeypatch):
    monkeypatch.setattr(slurm_jobs, "_RETRY_PAUSES", (0.01, 0.02, 0.04))
    slurm(sbatch=f"echo x >>submitted; [ $(wc -l <submitted) -gt 2 ] || {{ {BUSY}; }}; echo 1")
    with mpflow.slurm_client(**LOOPBACK):
        assert submitted() == 3
    slurm(sbatch=f"echo x >>submitted; {BUSY}")
    with pytest.raises(mpflow.MpflowError, match=r"went on failing.*timed out"), mpflow.slurm_client(**LOOPBACK):
        pytest.fail("there is no cluster to use")
    assert submitted() == 3 + 4


def test_a_job_that_was_queued_although_sbatch_failed_is_not_submitted_twice(slurm, monkeypatch):
    monkeypatch.setattr(slurm_jobs, "_RETRY_PAUSES", (0.01, 0.02))
    listing = 'case "$*" in *%o*) echo "5|$(cat submitted)";; *) echo "5|RUNNING|None";; esac'
    slurm(sbatch=f'echo "$2" >>submitted; {BUSY}', squeue=listing)
    with mpflow.slurm_client(**LOOPBACK):
        assert submitted() == 1
    assert Path("cancelled").read_text().split() == ["--quiet", "5"]


def test_the_name_of_the_working_folder_stays_text(slurm, tmp_path, monkeypatch):
    (folder := tmp_path / "my thesis $(touch ran) 'v2'").mkdir()
    monkeypatch.chdir(folder)
    (echo := tmp_path / "words").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    echo.chmod(0o755)
    with mpflow.slurm_client(python=str(echo), **LOOPBACK):
        words = command("bash", "script").stdout.splitlines()
        assert "PRIVATE" in Path(words[words.index("--tls-key") + 1]).read_text()
    assert not list(tmp_path.rglob("ran"))


def test_a_log_is_found_where_its_path_holds_a_placeholder(slurm):
    slurm(squeue="true", scontrol='echo "JobState=FAILED"; echo "StdErr=$PWD/dask-worker-%J.err"')
    for job in (1, 2, 3):
        Path(f"dask-worker-{job}.err").write_text(f"the fault of job {job}\n")
    with mpflow.slurm_client(**LOOPBACK) as client, pytest.raises(mpflow.MpflowError, match="the fault of job 3"):
        mpflow.run(PENDULUM, client=client)


@pytest.mark.slow
def test_a_run_whose_jobs_fail_ends_with_one_error_and_no_traceback(slurm, tmp_path):
    slurm(squeue="true")
    Path("slurm.yaml").write_text("jobs: 3\nscheduler_options: {host: 127.0.0.1}\n")
    done = command("mpflow", "run", write_study(tmp_path / "s.yaml", PENDULUM), "--slurm", "slurm.yaml", status=1)
    assert done.stderr.splitlines()[-1].startswith("error: SLURM job")


def test_a_misspelt_option_is_refused_before_anything_is_submitted(slurm):
    with pytest.raises(mpflow.MpflowError, match=r"'wall_time'.*'walltime'"), mpflow.slurm_client(wall_time="1:00"):
        pytest.fail("there is no cluster to use")
    assert not Path("submitted").exists()


def test_the_library_still_takes_over_ctrl_c_as_it_is_imported():
    """Once this fails, `cluster/jobqueue.py` can give way to a plain import."""
    handler = "signal.getsignal(signal.SIGINT)"
    script = f"import signal; before = {handler}; import dask_jobqueue; print({handler} is before)"
    assert command(sys.executable, "-c", script).stdout.strip() == "False"
