"""Takes two steps of a pinned study's kernels, from a given state and with the noise of a given key."""

import re

import numpy as np
import yaml
from support import DATA

from mpflow import Study
from mpflow.batches.trajectories import Trajectories
from mpflow.batches.worker import propagators
from mpflow.planning.grid import checked

_LISTED = yaml.safe_load((DATA / "pinned_studies.yaml").read_text(encoding="utf-8"))
STUDIES = {name: _LISTED["defaults"] | keys for name, keys in _LISTED["studies"].items()}


def coordinates(paths):
    return {symbol.name: values for symbol, values in paths.state().items() if re.fullmatch(r"[qpy]\d+", symbol.name)}


def put(paths, state):
    """Kernels with a replica in each lane hand out copies of their state, so it goes in through their arrays."""
    for name, values in coordinates(paths).items():
        if np.shares_memory(values, paths.arrays["state"]):
            values[...] = state[name]
        else:
            row = [symbol.name for symbol in paths.propagator.program.state].index(name)
            paths.arrays["state"][0, row, ..., :1] = state[name]


def two_steps(name, state=None):
    """The state before, and by name each coordinate after, each observable's sum, and the sums of each estimator."""
    (cell,) = checked(Study(**STUDIES[name])).cells()
    run = Trajectories(cell, *propagators(cell), 0, 1)
    state = state or {key: values.tolist() for key, values in coordinates(run.paths).items()}
    found = {}
    for copy, paths in enumerate(run.copies):
        put(paths, state)
        paths.advance(0, 2, 0)
        found |= {f"{key} of copy {copy}": values.ravel().tolist() for key, values in coordinates(paths).items()}
    layout, totals = run.layout, run.paths.accumulators.totals()
    observables, offsets = layout.model.responses.observables, layout.model.responses.offsets
    for index, response in enumerate(layout.model.responses):
        rows = [row for row in (response.pairs[0][1], response.explicit) if row is not None]
        found[f"response {index}"] = np.concatenate([totals[row] + 2 * offsets[row] for row in rows]).tolist()
    for (estimator, forcing, observable), places in layout.places.items():
        if places.sources:
            sources = places.sources[-1:] if estimator == "static" else (places.sources[-1], places.sources[0])
            sums = np.concatenate([totals[len(observables) + source] for source in sources])
            found[f"{estimator} {forcing} {observable}"] = sums.tolist()
    return state, found
