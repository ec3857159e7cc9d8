"""The error bar rests on too little: on few replicas, on a few rare events, or on a variance that does not exist."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from mpflow.analysis.doubts.findings import Findings, described, flagged
from mpflow.analysis.sums import CellSums
from mpflow.dynamics.diagnostics.tails import tail_index
from mpflow.records.doubt import Doubt
from mpflow.records.series import Kind, Series
from mpflow.symbolic import Array

_FEWEST_SAMPLES = 8  # with fewer, a 95% interval of two standard errors holds less than 91% of the time
_FEWEST_EVENTS = 10  # that carry the variance; the mean of fewer is too skewed for its error bar
_MOST_KURTOSIS = 40  # a short run of a product of Gaussians has up to 15, and so few events by right
_TAIL_SHARE = 8  # one sample in this many, at most, counts as the tail
_VARIANCE_INDEX = 2  # the tail index at which a variance ceases to exist


def few_samples(findings: Findings) -> Iterator[Doubt]:
    """Doubt error bars that rest on very few independent samples."""
    counts = [one.replicas * one.cell.schedule.segments for one in findings.cells]
    if counts and min(counts) < _FEWEST_SAMPLES:
        problem = f"the error bars rest on only {min(counts)} samples, and may be far too small"
        yield Doubt("few samples", f"{problem}; raise `replicas`")


def not_seen(findings: Findings) -> Iterator[Doubt]:
    """Doubt an observable that can vary and never did."""
    dataset = findings.dataset
    for place in flagged(
        (dataset["estimate"].notnull() & dataset["stderr"].isnull()).any(["scheme", "estimator", "forcing", "timestep"])
    ):
        problem = f"{place['observable']} never changed in a run, so its response was not seen, and need not be 0"
        yield Doubt("never seen", f"{problem}; raise `replicas` or `time`, or ask about a commoner event", [place])


def power_law(findings: Findings) -> Iterator[Doubt]:
    """Doubt an observable whose tail is too heavy. The equations know this, which no sample can show."""
    model = findings.model
    for name, index in {one.observable: tail_index(model, one.pairs[0][1]) for one in model.responses}.items():
        if index is not None and index <= _VARIANCE_INDEX + 1e-3:
            missing, meaning = ("mean", "response") if index <= 1 + 1e-3 else ("variance", "error bar")
            problem = f"{name} has a power-law tail of index {index:.2g}, so it has no {missing}, and no {meaning}"
            warning = f"{problem}; choose `observables` that grow more slowly"
            yield Doubt(f"heavy tails: no {missing}", warning, [{"observable": name}])


def events(largest: Array, variance: Array, samples: int) -> Array:
    """The number of samples that carry the variance, (Σd²)²/Σd⁴, from the largest distances d from the median."""
    with np.errstate(all="ignore"):
        shares = largest[..., : max(samples // _TAIL_SHARE, 2)] ** 2 / (samples * variance[..., None])
        return np.asarray(1 / (shares**2).sum(axis=-1))


def _tail(one: CellSums, estimator: str) -> xr.Dataset:
    """The number of `events` that carry an estimator's variance, and Hill's estimate of its tail `index`."""
    largest, found = one.sums[Series(Kind.LARGEST, estimator).name], one[Series(Kind.VALUE, estimator)]
    samples = int(found["samples"].min())
    logs = xr.ufuncs.log(largest.where(largest > 0).isel(rank=slice(max(samples // _TAIL_SHARE, 2))))
    index = 1 / (logs - logs.min("rank")).mean("rank").clip(1e-3)
    counts = found["variance"].copy(data=events(largest.values, found["variance"].values, samples))
    return xr.Dataset({"events": counts, "index": index, "samples": samples})


def few_events(findings: Findings) -> Iterator[Doubt]:
    """Doubt an error bar whose variance comes from a few rare events."""
    for name in findings.plan.estimators:
        if not (tails := [_tail(one, name) for one in findings.cells if Series(Kind.LARGEST, name) in one]):
            continue
        usual = (
            xr.concat(tails, "cell", data_vars="all").fillna(np.inf).median("cell")
        )  # one outlier in one cell is chance
        flags = (usual["events"] < _FEWEST_EVENTS) & (usual["events"] < usual["samples"] / _MOST_KURTOSIS)
        if places := list(flagged(flags)):
            first = usual.sel(places[0])
            events = f"{max(first['events'].item(), 1):.0f} event(s) in {first['samples'].item():.0f} replicas"
            problem = f"the error bar of {described(places[0])} by {name} rests on about {events}"
            problem += f", with a tail index of {first['index'].item():.1f}"
            yield Doubt(
                "rests on few events", f"{problem}; raise `replicas`", [at | {"estimator": name} for at in places]
            )
