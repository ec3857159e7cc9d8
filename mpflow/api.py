"""The Python interface: one study, from its definition to its dataset."""

import os
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import xarray as xr

from mpflow.analysis.sums import labelled
from mpflow.analysis.tables import answers
from mpflow.cluster.collect import Collector
from mpflow.cluster.pool import Pool, choose_pool
from mpflow.errors import MpflowError
from mpflow.messages import log, signs_of_life, stage
from mpflow.planning.grid import Grid, checked
from mpflow.storage.batches import ZarrStore
from mpflow.storage.folder import locked
from mpflow.study import StudyLike, load
from mpflow.study.names import scheme_name
from mpflow.workflow.references import exact_table
from mpflow.workflow.study_run import StudyRun, plans_in, refuse_divergence


def run(
    study: StudyLike, out: str | os.PathLike[str] | None = None, client: Any = None, *, workers: int | None = None
) -> xr.Dataset:
    """Estimate a study's linear responses, Lin(f) = d⟨f⟩/dη at η = 0, under the forcing ηF.

    Args:
        study: A study file's path, a mapping with its keys, or a `Study`.
        out: A folder for the tables, plots and batches. A later run in it computes only what is missing.
            Without one, nothing is written.
        client: A `distributed.Client`, or a scheduler's address. By default a local cluster lasts for this call.
        workers: The size of that local cluster: by default one for each core, and 0 for no cluster at all.

    Returns:
        `estimate` and `stderr` over (scheme, estimator, forcing, observable, timestep), `limit` and
            `limit_stderr` over the first four for h → 0, and the evidence behind them. `doubt` and `limit_doubt` are
            empty, or say why a number may be further off than its error bar.

    Raises:
        StudyError: Before any work, if the study is unsound.
        DivergenceError: At the end, if a cell diverged. Its `dataset` holds the other cells.
    """
    with signs_of_life():
        dataset = run_on(choose_pool(workers, client=client), checked(load(study)), None if out is None else Path(out))
    for line in answers(dataset):
        log.info(line)
    refuse_divergence(dataset)
    return dataset


def run_on(pool: Pool, grid: Grid, folder: Path | None) -> xr.Dataset:
    """The workflow's steps, one after another."""
    with locked(folder) if folder else nullcontext():
        with pool:
            steps = StudyRun(Collector(pool), folder)
            plan = steps.review(steps.plan(grid))  # the review first simulates every cell
            estimates = {name: steps.aggregate(plan, name) for name in plan.labels}
        dataset = steps.combine(plan, estimates, steps.solve(plan))
        if folder:
            from mpflow.plots.files import save_study_plots

            stage(f"drawing {plan.name}")
            save_study_plots(dataset, folder)
    return dataset


def exact_means(grid: Grid) -> str:
    """The table of `mpflow exact`."""
    return exact_table(grid, StudyRun(Collector(Pool())).simulate)


def open_sums(folder: str | os.PathLike[str], scheme: str, timestep: float) -> xr.Dataset:
    """Read the partial sums of one cell of a finished run, batch by batch.

    Each sample of an estimator is x − c·y, where c is the mean of the samples' own time averages a of f.
    So the estimate is x̄ − ā·ȳ, up to a term of order 1/n.

    Args:
        folder: The results folder.
        scheme: The cell's scheme.
        timestep: The cell's timestep.

    Returns:
        A variable for each series, such as `mean` and `mp2/value`, over (batch, forcing, observable, moment).
            A series with several points has their dimension before `moment`. The moments are the count `n`,
            the means `x`, `y` and `a`, and the sums of products `xx` to `aa` about those means.

    Raises:
        MpflowError: If the folder has no such finished cell, or one of its batches is damaged.
    """
    plan = next(iter(plans_in(Path(folder))), None)
    if not plan or not plan.settled:
        raise MpflowError(f"{folder} holds no finished run; run its study there first")
    cells = {(one.cell.scheme, one.cell.schedule.timestep): one for one in plan.cells if one.target.replicas}
    try:
        planned = cells[scheme_name(scheme), timestep]
    except (KeyError, ValueError):
        known = ", ".join(one.cell.label for one in cells.values()) or "none"
        raise MpflowError(f"{folder} has no sums for {scheme} at timestep {timestep}; it has {known}") from None
    store = ZarrStore(Path(folder, "batches"), writable=False)
    return labelled(planned.cell, list(store.read(planned.cell, planned.target.replicas)))
