"""A Dask cluster on SLURM, through dask-jobqueue, with TLS on every connection that leaves the machine."""

import difflib
import inspect
import os
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from mpflow.cluster.clients import DASHBOARD_LINK, FAILURES, LOOPBACK, SETTINGS, client_beside, quiet_dask
from mpflow.cluster.jobqueue import import_jobqueue
from mpflow.cluster.slurm_jobs import Jobs
from mpflow.errors import MpflowError

_WHOLE_NUMBERS = {"jobs", "cores", "processes", "job_cpu", "death_timeout"}
_FALLBACKS = {"cores": 1, "memory": "2GB"}  # where neither the user nor the site has a value


def read_options(path: Path) -> dict[str, Any]:
    """Read a YAML file that holds `jobs`, and arguments of `dask_jobqueue.SLURMCluster`."""
    try:
        # YAML's own rules would make a walltime of 12:00:00 the number 43200, and an account 0123 the number 83.
        text, typed = (yaml.load(path.read_bytes(), Loader=loader) for loader in (yaml.BaseLoader, yaml.SafeLoader))
        options = {key: int(value) if key in _WHOLE_NUMBERS else value for key, value in text.items() if value != ""}
        options |= {key: value for key, value in typed.items() if isinstance(value, bool | dict)}
    except (OSError, yaml.YAMLError, ValueError, TypeError, AttributeError) as error:
        raise MpflowError(f"cannot read the SLURM options in {path}: {' '.join(str(error).split())}") from None
    options = {key: value for key, value in options.items() if typed.get(key, value) is not None}
    _check_options(options)
    return options


def _check_options(options: dict[str, Any]) -> None:
    """Refuse a misspelt option by its name, before any job is submitted."""
    cluster = import_jobqueue().SLURMCluster
    known = {"jobs"}
    for kind in (*cluster.__mro__[:2], *cluster.job_cls.__mro__[:2]):
        parameters = inspect.signature(kind.__init__).parameters.values()
        known |= {one.name for one in parameters if one.kind is one.POSITIONAL_OR_KEYWORD}
    known -= {"self", "scheduler"}
    for name in options:
        if name not in known:
            nearest = difflib.get_close_matches(str(name).replace("-", "_"), known, n=1)
            hint = f"did you mean {nearest[0]!r}?" if nearest else "use `jobs`, or those of dask_jobqueue.SLURMCluster"
            raise MpflowError(f"unknown SLURM option {name!r}; {hint}")
    if options.get("n_workers"):
        raise MpflowError("the SLURM option 'n_workers' would submit jobs that nothing watches; use `jobs`")
    if not isinstance(jobs := options.get("jobs", 1), int) or jobs < 1:
        raise MpflowError(f"the SLURM option 'jobs' must be a whole number of at least 1, not {jobs!r}")


def _with_the_sites(options: dict[str, Any]) -> dict[str, Any]:
    """The options with our own additions.

    An argument would override the site's jobqueue.yaml, so each addition is made to the site's own value.
    """
    import dask

    def given(key: str) -> Any:
        site = dask.config.get(f"jobqueue.{options.get('config_name', 'slurm')}.{key.replace('_', '-')}", None)
        return options.get(key, site)

    flags = [*(given("worker_extra_args") or ()), f"--dashboard-address {LOOPBACK}:0", "--no-dashboard"]
    scheduler = {"dashboard_address": f"{LOOPBACK}:0"} | (given("scheduler_options") or {})
    ours = {"worker_extra_args": flags, "scheduler_options": scheduler}
    ours["shared_temp_directory"] = os.path.expandvars(Path(given("shared_temp_directory") or ".").expanduser())
    ours["python"] = given("python") or shlex.quote(sys.executable)  # its path goes into a shell script
    return {key: value for key, value in _FALLBACKS.items() if given(key) is None} | options | ours


def _new_keys(private: Path) -> Any:
    """Make TLS keys for this run alone, as files. dask-jobqueue's own would expand a `$` in their folder's name."""
    from distributed.security import Security

    keys = Security.temporary()
    key, certificate = private / "key.pem", private / "certificate.pem"
    for path, text in ((key, keys.tls_worker_key), (certificate, keys.tls_worker_cert)):
        path.touch(mode=0o600)
        path.write_text(text)
    files = {"tls_ca_file": str(certificate)}
    for role in ("scheduler", "client", "worker"):
        files |= {f"tls_{role}_key": str(key), f"tls_{role}_cert": str(certificate)}
    return Security(require_encryption=True, **files)


def _job_script(cluster: Any, private: Path, worker_name: str) -> str:
    """dask-jobqueue's script for one job, with quotes around the paths that it writes bare."""
    address = cluster.scheduler.contact_address or cluster.scheduler.address
    job = cluster.job_cls(address, name=worker_name, **cluster.new_spec["options"])
    lines = []
    for line in job.job_script().splitlines():
        directive, path = line[: len("#SBATCH -e ")], line[len("#SBATCH -e ") :]
        if directive in ("#SBATCH -e ", "#SBATCH -o ") and job.log_directory and path.startswith(job.log_directory):
            line = directive + shlex.quote(path)
        lines.append(line)
    return "\n".join(lines).replace(str(private), shlex.quote(str(private))) + "\n"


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
        MpflowError: If an option is unknown, if SLURM is missing, or if it refuses the job.
    """
    _check_options(options | {"jobs": jobs})
    import dask

    if not shutil.which("sbatch"):
        raise MpflowError("sbatch was not found: run this on a login node of a SLURM cluster")
    settings = _with_the_sites(options)
    with ExitStack() as stack:
        if "silence_logs" not in options:
            stack.enter_context(quiet_dask())
        stack.enter_context(dask.config.set({**SETTINGS, "distributed.dashboard.link": DASHBOARD_LINK}))
        try:
            shared = os.path.abspath(settings["shared_temp_directory"])
            private = Path(tempfile.mkdtemp(prefix=".mpflow-keys-", dir=shared))
            stack.callback(shutil.rmtree, private, ignore_errors=True)
            settings["shared_temp_directory"] = str(private)
            if settings.get("security", True) is True:
                settings["security"] = _new_keys(private)
            cluster = stack.enter_context(import_jobqueue().SLURMCluster(**settings))
        except (OSError, TypeError, ValueError, RuntimeError) as error:
            raise MpflowError(f"cannot set up the SLURM cluster: {error}") from None
        client = stack.enter_context(client_beside(cluster))
        script_for, give_up = partial(_job_script, cluster, private), partial(FAILURES.__setitem__, client)
        stack.enter_context(Jobs(cluster.scheduler, script_for, jobs, private, give_up))
        yield client
