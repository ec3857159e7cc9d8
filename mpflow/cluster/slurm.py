"""A Dask cluster on SLURM, through dask-jobqueue, with TLS on every connection that leaves the machine."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import yaml

from mpflow.cluster.clients import DASHBOARD_LINK, LOOPBACK, SETTINGS, quiet_dask
from mpflow.errors import MpflowError

_KEYS = '"$MPFLOW_KEYS"'


def read_options(path: Path) -> dict[str, Any]:
    """`jobs`, and arguments of `dask_jobqueue.SLURMCluster`."""
    try:
        # Every scalar is read as text: YAML's own rules would make a walltime of 12:00:00 the number 43200.
        options = yaml.load(path.read_bytes(), Loader=yaml.BaseLoader)
        for key in options.keys() & {"jobs", "cores", "processes", "job_cpu", "death_timeout"}:
            options[key] = int(options[key])
    except (OSError, yaml.YAMLError, ValueError, TypeError, AttributeError) as error:
        raise MpflowError(f"cannot read the SLURM options in {path}: {error}") from None
    return dict(options)


def _deliver(security: Any) -> tuple[list[str], list[str]]:
    """Lines of the job script that unpack the run's own keys, and the worker's flags that name them.

    dask-jobqueue would leave them in a folder that the nodes must share with us.
    """
    files = {
        "tls-ca-file": security.tls_ca_file,
        "tls-cert": security.tls_worker_cert,
        "tls-key": security.tls_worker_key,
    }
    lines = ['MPFLOW_KEYS="$(mktemp -d)"', f"trap 'rm -rf {_KEYS}' EXIT"]
    lines += [f"cat > {_KEYS}/{name} <<'END'\n{text.strip()}\nEND" for name, text in files.items()]
    return lines, [f"--{name} {_KEYS}/{name}" for name in files]


@contextmanager
def slurm_client(jobs: int = 1, **options: Any) -> Iterator[Any]:
    """A Dask client whose workers are `jobs` SLURM jobs, which end with the `with` block.

    The options are those of `dask_jobqueue.SLURMCluster`: `cores`, `memory`, `queue`, `walltime`, ...
    """
    try:
        import cryptography  # noqa: F401
        from dask_jobqueue import SLURMCluster
        from dask_jobqueue.slurm import SLURMJob
    except ImportError:
        raise MpflowError("SLURM needs the slurm extra: run `pip install '.[slurm]'` in mpflow's clone") from None
    import dask
    from distributed import Client, Security

    if not shutil.which("sbatch"):
        raise MpflowError("sbatch was not found: run this on a login node of a SLURM cluster")

    class Job(SLURMJob):
        def __init__(self, *arguments: Any, security: Any = None, **keywords: Any) -> None:
            super().__init__(*arguments, **keywords)  # the keys travel in the script

    security = Security.temporary()
    lines, flags = _deliver(security)
    flags += [f"--dashboard-address {LOOPBACK}:0", "--no-dashboard"]
    settings = {"cores": 1, "memory": "2GB", "processes": 1} | options
    settings["job_script_prologue"] = [*options.get("job_script_prologue", []), *lines]
    settings["worker_extra_args"] = [*options.get("worker_extra_args", []), *flags]
    settings["scheduler_options"] = {**options.get("scheduler_options", {}), "dashboard_address": f"{LOOPBACK}:0"}
    settings["shared_temp_directory"] = tempfile.gettempdir()  # for its own copies of the keys, which no job reads
    with ExitStack() as stack:
        if "silence_logs" not in options:
            stack.enter_context(quiet_dask())
        stack.enter_context(dask.config.set({**SETTINGS, "distributed.dashboard.link": DASHBOARD_LINK}))
        try:
            cluster = stack.enter_context(SLURMCluster(job_cls=Job, security=security, protocol="tls://", **settings))
        except (TypeError, ValueError, RuntimeError) as error:
            raise MpflowError(f"cannot set up the SLURM cluster: {error}") from None
        client = stack.enter_context(Client(cluster, set_as_default=False))
        cluster.scale(jobs=jobs)
        try:
            cluster.sync(cluster._correct_state)  # or a refusal by sbatch would only be logged, and we would wait
        except RuntimeError as error:
            raise MpflowError(f"sbatch refused the job: {str(error).rpartition('stderr:')[2].strip()}") from None
        yield client
