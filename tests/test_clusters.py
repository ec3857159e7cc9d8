"""The same digits whatever the workers, and whatever interrupted the run. Every server here is on loopback."""

import json
import os
import re
import signal
import socket
import time
from concurrent.futures import Future
from contextlib import ExitStack

import psutil
import pytest
from support import LONG, PENDULUM, cells_of, command, digits, run, start, write_study

import mpflow
from mpflow.analysis.tables import estimates_csv
from mpflow.cluster.clients import local_client, remote_client
from mpflow.cluster.collect import Collector, Job
from mpflow.cluster.pool import Pool
from mpflow.cluster.slurm import read_options
from mpflow.storage.batches import Store

LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")


@pytest.fixture(scope="module")
def fresh():
    return estimates_csv(run(LONG))


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path / "long.yaml", LONG)


@pytest.fixture
def background():
    """Starts processes, and ends them with the test."""
    with ExitStack() as stack:

        def launch(*words, **options):
            process = stack.enter_context(start(*words, **options))
            stack.callback(process.kill)
            return process

        yield launch


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


@pytest.fixture
def scheduler(background, tmp_path):
    """Its address, and a function that adds a worker. Each has a folder of its own."""
    file = tmp_path / "scheduler.json"
    quiet = {"stdout": None, "stderr": None}
    process = background("dask", "scheduler", "--port", 0, "--scheduler-file", file, *LOOPBACK, **quiet)
    address = json.loads(wait_for(lambda: file.exists() and file.read_text()))["address"]

    def add_worker(name, *flags):
        (tmp_path / name).mkdir()
        flags = ("--name", name, "--nthreads", 1, "--no-nanny", *LOOPBACK, *flags)
        return background("dask", "worker", address, *flags, cwd=tmp_path / name, **quiet)

    return address, add_worker, process


def stored(folder):
    return list(folder.glob("batches/*/whole/c/0/0"))


@pytest.mark.parametrize("workers", [1, 2])
def test_local_workers(fresh, workers):
    assert estimates_csv(mpflow.run(LONG, workers=workers)) == fresh


def test_a_tolerance_stops_at_the_same_place_with_any_workers(tmp_path):
    study = LONG | {
        "replicas": None,
        "tolerance": 8e-3,
        "estimators": "mp2",
        "window": None,
        "timesteps": None,
        "time": 500,
    }
    assert digits(mpflow.run(study, tmp_path, workers=3)) == digits(run(study)) == digits(run(study, tmp_path))


def test_a_scheduler_whose_worker_is_killed_mid_batch_and_replaced(fresh, study, scheduler, background, tmp_path):
    address, add_worker, _ = scheduler
    first = add_worker("first")
    client = background("mpflow", "run", study, "--out", tmp_path / "out", "--scheduler", address)
    wait_for(lambda: stored(tmp_path / "out"))
    with remote_client(address) as watcher:
        wait_for(lambda: any(watcher.processing().values()))
    first.kill()
    add_worker("second")
    errors = client.communicate(timeout=300)[1]
    assert client.returncode == 0, errors
    assert (tmp_path / "out/estimates.csv").read_text() == fresh
    assert not any((tmp_path / "second").iterdir())
    with remote_client(address) as own:
        assert digits(mpflow.run(PENDULUM, client=own)) == digits(run(PENDULUM))


@pytest.mark.parametrize(
    ("change", "named"),
    [("mpflow.__version__ = '0.0.1'", r"0\.0\.1"), ("mpflow.versions.NUMERICS_VERSION = 1", r".*numerics 1\)")],
)
def test_a_worker_of_another_version_is_refused_by_name(scheduler, tmp_path, change, named):
    address, add_worker, _ = scheduler
    (preload := tmp_path / "older.py").write_text(f"import mpflow.versions\n{change}\n")
    add_worker("veteran", "--preload", preload)
    for _ in ("it may join during the run", "it is there before"):
        with pytest.raises(mpflow.MpflowError, match=rf"worker veteran .* has mpflow {named}"):
            mpflow.run(PENDULUM, client=address)


def test_a_lost_scheduler_is_a_clear_error(study, scheduler, background, tmp_path):
    address, add_worker, process = scheduler
    add_worker("only")
    client = background("mpflow", "run", study, "--out", tmp_path / "out", "--scheduler", address)
    wait_for(lambda: stored(tmp_path / "out"))
    process.kill()
    errors = client.communicate(timeout=120)[1]
    assert client.returncode == 1
    assert "scheduler was lost" in errors
    assert "Traceback" not in errors


def test_an_unreachable_scheduler_is_a_clear_error(study, tmp_path):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, and never listening
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        done = command("mpflow", "run", study, "--out", tmp_path, "--scheduler", address, status=1)
    assert f"cannot reach a Dask scheduler at {address}" in done.stderr


def test_a_client_killed_at_several_moments_goes_on(fresh, study, background, tmp_path):
    out = tmp_path / "out"
    words = ("mpflow", "run", study, "--out", out, "--workers", 1)
    moments = [
        (signal.SIGKILL, lambda: (out / "batches").exists()),
        (signal.SIGINT, lambda: stored(out)),
        (signal.SIGKILL, lambda: list(out.glob("batches/*/part-*"))),
        (signal.SIGKILL, lambda: (out / "estimates.csv").exists()),
    ]
    for how, ready in moments:
        process = background(
            *words, start_new_session=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
        )
        wait_for(ready)
        os.killpg(process.pid, how)
        assert "Traceback" not in process.communicate(timeout=120)[1]
        assert process.returncode != 0
    assert re.search(r"reused [1-9]\d* batches, computed 0", command(*words).stderr)
    assert (out / "estimates.csv").read_text() == fresh


def test_two_runs_in_one_folder_take_turns(fresh, study, background, tmp_path):
    runs = [background("mpflow", "run", study, "--out", tmp_path / "out", "--workers", 1) for _ in range(2)]
    errors = [process.communicate(timeout=300)[1] for process in runs]
    assert [process.returncode for process in runs] == [0, 0]
    assert sum("computed 0" in text for text in errors) == 1
    assert (tmp_path / "out/estimates.csv").read_text() == fresh


def test_a_local_cluster_listens_on_loopback_alone():
    with local_client(2):
        listening = {one.laddr.ip for one in psutil.Process().net_connections() if one.status == psutil.CONN_LISTEN}
    assert listening == {"127.0.0.1"}


def test_tasks_in_flight_are_bounded():
    class Stalled(Pool):
        """The first task never ends, and all the others end at once."""

        submitted = 0

        def capacity(self):
            return 5

        def submit(self, *task):
            self.submitted += 1
            future = Future()
            if self.submitted > 1:
                future.set_result({})
            return future

        def threads(self):
            self.waits = getattr(self, "waits", 0) + 1
            if self.waits > 22:
                raise TimeoutError
            return 2

    collector = Collector(pool := Stalled())
    job = Job(cells_of(mpflow.Study(**LONG))[0], Store(), 10**9, lambda *_: 10**9, print)
    collector.enlist(job, job.goal)
    with pytest.raises(TimeoutError):
        collector.wait([job])
    assert pool.submitted == 20


def test_slurm_options_keep_a_walltime_as_text(tmp_path):
    (path := tmp_path / "slurm.yaml").write_text("jobs: 2\nwalltime: 12:00:00\n")
    assert read_options(path) == {"jobs": 2, "walltime": "12:00:00"}


def test_what_dask_logs_as_a_cluster_closes_is_not_shown():
    """Now and then a send is cut off after Dask has lifted its own silence. Here it always is."""
    script = """
import logging
from distributed.deploy.cluster import Cluster
from mpflow.cluster.clients import local_client

log, close = logging.getLogger("distributed.batched"), Cluster._close

async def close_with_a_late_send(cluster):
    await close(cluster)
    log.info("cut off")
    print("closed")

Cluster._close = close_with_a_late_send
with local_client(1):
    pass
log.info("another cluster's business")
"""
    done = command("python", "-c", script)
    assert "closed" in done.stdout
    assert "cut off" not in done.stderr
    assert "another cluster's business" in done.stderr
