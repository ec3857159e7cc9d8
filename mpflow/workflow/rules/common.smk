import re
from pathlib import Path

from snakemake.exceptions import WorkflowError
from snakemake.logging import logger
from snakemake.settings.enums import Quietness

import mpflow
from mpflow.workflow.server import serve
from mpflow.workflow.settings import read_settings

PACKAGE = Path(mpflow.__file__).parent


def explained(action):
    """Snakemake prints its own kind of error without a traceback."""
    try:
        return action()
    except mpflow.MpflowError as error:
        problem = str(error)
    raise WorkflowError(problem)


SETTINGS = explained(lambda: read_settings(config))
RESULTS = SETTINGS.results
STEP = serve(SETTINGS, lambda: workflow.cores)  # `cores` raises under --report, so it is read when a job runs
# The shipped study that each figure shows.
FIGURES = {"figure1": "example1", "figure2": "example2", "figure3": "example3", "figure4": "example3"}

if Quietness.PROGRESS in (workflow.output_settings.quiet or ()):  # Snakemake would still print two lines for each job
    logger.addFilter(lambda record: not re.match(r"Select jobs to execute|Execute \d+ jobs", str(record.msg)))


wildcard_constraints:
    study="|".join(map(re.escape, SETTINGS.studies)),
    scheme="[^/]+",
    timestep="[^/]+",
    estimator="[^/]+",
    figure="|".join(FIGURES),


def each_study(file, with_monitors=False):
    studies = SETTINGS.studies.items()
    return [f"{RESULTS}/{name}/{file}" for name, entry in studies if entry.has_monitors or not with_monitors]


def figures():
    names = [figure for figure, study in FIGURES.items() if SETTINGS.shipped(study)]
    names += ["figure5"] * SETTINGS.shipped("example3") + ["conductance"] * bool(SETTINGS.chains())
    return [f"{RESULTS}/figures/{name}.png" for name in names]


def entry(wildcards):
    return SETTINGS.studies[wildcards.study]


def cells(wildcards):
    return [f"{RESULTS}/{wildcards.study}/cells/{scheme}/{step}.json" for scheme, step in entry(wildcards).cells]


def estimators(wildcards):
    return [f"{RESULTS}/{wildcards.study}/estimators/{name}.zarr" for name in entry(wildcards).estimators]


def plot_code(wildcards):
    """Snakemake does not see edits to an imported package."""
    return [str(path) for path in sorted((PACKAGE / "plots").glob("*.py"))]


def caption(name):
    return str(PACKAGE / f"workflow/report/{name}.rst")


def reported(file, name):
    return report(f"{RESULTS}/{{study}}/{file}", caption=caption(name), category="Studies", subcategory="{study}")


def reported_figure(file, name):
    return report(f"{RESULTS}/figures/{file}", caption=caption(name), category="Figures")
