"""A Dask cluster on SLURM, through dask-jobqueue, with TLS on every connection that leaves the machine."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import yaml

from mpflow.cluster.clients import DASHBOARD_LINK, FAILURES, LOOPBACK, SETTINGS, client_beside, quiet_dask
from mpflow.cluster.slurm_jobs import Jobs
from mpflow.errors import MpflowError

_WHOLE_NUMBERS = {"jobs", "cores", "processes", "job_cpu", "death_timeout"}
_FALLBACKS = {"cores": 1, "memory": "2GB"}  # where neither the user nor the site has a value


def read_options(path: Path) -> dict[str, Any]:
    """`jobs`, and arguments of `dask_jobqueue.SLURMCluster`."""
    try:
        # YAML's own rules would make a walltime of 12:00:00 the number 43200, and an account 0123 the number 83.
        text, typed = (yaml.load(path.read_bytes(), Loader=loader) for loader in (yaml.BaseLoader, yaml.SafeLoader))
        options = {key: int(value) if key in _WHOLE_NUMBERS else value for key, value in text.items() if value != ""}
        options |= {key: value for key, value in typed.items() if isinstance(value, bool | dict)}
    except (OSError, yaml.YAMLError, ValueError, TypeError, AttributeError) as error:
        raise MpflowError(f"cannot read the SLURM options in {path}: {' '.join(str(error).split())}") from None
    return {key: value for key, value in options.items() if typed.get(key, value) is not None}


def _with_the_sites(options: dict[str, Any]) -> dict[str, Any]:
    """An argument would override the site's jobqueue.yaml, so what we must add is added to the site's own value."""
    import dask

    def given(key: str) -> Any:
        site = dask.config.get(f"jobqueue.{options.get('config_name', 'slurm')}.{key.replace('_', '-')}", None)
        return options.get(key, site)

    flags = [*(given("worker_extra_args") or ()), f"--dashboard-address {LOOPBACK}:0", "--no-dashboard"]
    scheduler = {"dashboard_address": f"{LOOPBACK}:0"} | (given("scheduler_options") or {})
    ours = {"worker_extra_args": flags, "scheduler_options": scheduler}
    ours["shared_temp_directory"] = os.path.expandvars(Path(given("shared_temp_directory") or ".").expanduser())
    return {key: value for key, value in _FALLBACKS.items() if given(key) is None} | options | ours


@contextmanager
def slurm_client(jobs: int = 1, **options: Any) -> Iterator[Any]:
    """A Dask client whose workers are SLURM jobs. They end with the `with` block, or with this process.

    A job that reaches its walltime or is pre-empted is replaced. The log says why one waits, and why one has failed.

    Args:
        jobs: How many jobs to keep in the queue.
        **options: Arguments of `dask_jobqueue.SLURMCluster`, such as `cores`, `memory`, `queue` and `walltime`.
            What is left out comes from the site's `jobqueue.yaml`. The run's TLS keys go into a private folder
            in `shared_temp_directory`, by default the working folder, which the nodes must be able to read.

    Raises:
        MpflowError: If SLURM is missing, or refuses the job.
    """
    try:
        import cryptography  # noqa: F401

        # Its import would make Ctrl-C exit with status 0, and fails in the threads that take Snakemake's jobs.
        with mock.patch("signal.signal"):
            from dask_jobqueue import SLURMCluster
    except ImportError:
        raise MpflowError("SLURM needs the slurm extra: run `pip install '.[slurm]'` in mpflow's clone") from None
    import dask

    if not shutil.which("sbatch"):
        raise MpflowError("sbatch was not found: run this on a login node of a SLURM cluster")
    settings: dict[str, Any] = {"security": True} | _with_the_sites(options)
    with ExitStack() as stack:
        if "silence_logs" not in options:
            stack.enter_context(quiet_dask())
        stack.enter_context(dask.config.set({**SETTINGS, "distributed.dashboard.link": DASHBOARD_LINK}))
        try:
            private = tempfile.mkdtemp(prefix=".mpflow-keys-", dir=os.path.abspath(settings["shared_temp_directory"]))
            stack.callback(shutil.rmtree, private, ignore_errors=True)
            cluster = stack.enter_context(SLURMCluster(**settings | {"shared_temp_directory": private}))
        except (OSError, TypeError, ValueError, RuntimeError) as error:
            raise MpflowError(f"cannot set up the SLURM cluster: {error}") from None
        client = stack.enter_context(client_beside(cluster))
        stack.enter_context(Jobs(cluster, jobs, Path(private), lambda why: FAILURES.__setitem__(client, why)))
        yield client
