"""SLURM's commands as shell scripts that start no worker. `scripts/slurm-one-node` meets the real ones."""

import os
import signal
import stat
import time
from pathlib import Path

import dask
import pytest
from support import ENVIRONMENT, PENDULUM, ROOT, start, write_study
from test_clusters import wait_for

import mpflow
from mpflow.cluster import slurm_jobs
from mpflow.cluster.slurm import read_options

LOOPBACK = {"scheduler_options": {"host": "127.0.0.1"}}
COMMANDS = {
    "sbatch": 'cp "$1" script; echo x >>submitted; echo "Submitted batch job $(wc -l <submitted)"',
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


def test_the_workflow_submits_its_jobs_from_a_thread(slurm, tmp_path):
    slurm(sbatch="echo 'sbatch: error: invalid partition specified' >&2; exit 1")
    Path("slurm.yaml").write_text("scheduler_options: {host: 127.0.0.1}\n")
    write_study(tmp_path / "s.yaml", PENDULUM)
    words = ("snakemake", "-c1", "--snakefile", ROOT / "Snakefile", "--config", "studies=[s.yaml]", "slurm=slurm.yaml")
    with start(*words) as process:
        assert "invalid partition" in process.communicate()[1]
