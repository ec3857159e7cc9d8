"""A number disagrees with another that it should equal."""

from collections.abc import Iterator
from decimal import Decimal
from itertools import combinations, islice

import numpy as np
import xarray as xr

from mpflow.analysis.doubts.findings import LIMIT, Findings, Place, described, flagged
from mpflow.analysis.significance import threshold
from mpflow.exact.problem import ACCURACY
from mpflow.records.doubt import Doubt

_MOST_Z = 5  # noise passes it once in a million comparisons
_MOST_WARNINGS = 20
_ROUNDED_DIGITS = 3  # a reference with at least these digits is taken to be rounded, and one with fewer to be exact


def _accuracy(values: xr.DataArray) -> xr.DataArray:
    """The error that the exact solvers may have in these values."""
    return 2 * ACCURACY * abs(values)


def far_from_expected(findings: Findings) -> Iterator[Doubt]:
    """Doubt an estimate that is many standard errors from the exact mean of its discrete estimator."""
    dataset = findings.dataset
    resolved = abs(dataset["estimate"] - dataset["expected"]) > _accuracy(abs(dataset["expected"]).clip(1))
    for place in islice(flagged((abs(dataset["z_score"]) > _MOST_Z) & resolved), _MOST_WARNINGS):
        one = dataset.sel(place)
        warning = (
            f"{described(place)} is {one['estimate'].item():.6g}, and its exact mean is {one['expected'].item():.6g} "
            f"(z-score {one['z_score'].item():.1f}); raise `burn_in` or `replicas`"
        )
        yield Doubt("far from its exact mean", warning, [place, place | LIMIT])


def _answers(dataset: xr.Dataset) -> xr.Dataset:
    """The best `value` and `error` of each series, and the timestep `at` which they hold: 0, or else the finest."""
    finest = dataset["timestep"].where(dataset["estimate"].notnull(), np.inf).min("timestep")
    there = dataset[["estimate", "stderr"]].where(dataset["timestep"] == finest).sum("timestep", min_count=1)
    value, error = dataset["limit"].fillna(there["estimate"]), dataset["limit_stderr"].fillna(there["stderr"])
    return xr.Dataset({"value": value, "error": error, "at": finest.where(dataset["limit"].isnull(), 0)})


def _rounding(value: float) -> float:
    """Half a unit of a reference's last digit, if it has so many digits that it was probably rounded."""
    _, digits, exponent = Decimal(repr(float(value))).normalize().as_tuple()
    return 0.5 * 10.0 ** int(exponent) if len(digits) >= _ROUNDED_DIGITS else 0.0


def _level(findings: Findings, comparisons: int) -> float:
    """The number of standard errors from which a difference counts. It is never under 4.5."""
    return max(4.5, threshold([one.replicas * one.cell.schedule.segments for one in findings.cells], comparisons, 1e-3))


def _remedy(timestep: float) -> str:
    return "give three or more smaller `timesteps`" if timestep else "raise `window` and `time`, or lower `timesteps`"


def off_the_reference(findings: Findings) -> Iterator[Doubt]:
    """Doubt an answer that differs from the study's `reference`, or from the exact Lin(f)."""
    if not findings.cells:
        return
    answers, reference = _answers(findings.dataset), findings.dataset["reference"]
    slack = xr.apply_ufunc(_rounding, reference.fillna(0), vectorize=True) + _accuracy(reference)
    excess = abs(answers["value"] - reference) - slack
    if places := list(flagged(excess > _level(findings, int(excess.count())) * answers["error"].fillna(np.inf))):
        one, known = answers.sel(places[0]), reference.broadcast_like(excess).sel(places[0]).item()
        others = f" ({len(places) - 1} more series differ too)" if len(places) > 1 else ""
        problem = f"{described(places[0])} is {one['value'].item():.6g} ± {one['error'].item():.2g}"
        warning = (
            f"{problem}, and the `reference` is {known:.6g}{others}; if that is right, {_remedy(one['at'].item())}"
        )
        yield Doubt("differs from the reference", warning, places)


def between_estimators(findings: Findings) -> Iterator[Doubt]:
    """Doubt two estimators that disagree.

    They share their trajectories but need not be correlated, so their errors count as independent.
    """
    if len(findings.plan.estimators) < 2 or not findings.cells:
        return
    answers, pairs = _answers(findings.dataset), list(combinations(findings.plan.estimators, 2))
    level = _level(findings, len(pairs) * answers["value"].isel(estimator=0).size)
    places: list[Place] = []
    for pair in pairs:
        one, other = (answers.sel(estimator=name, drop=True) for name in pair)
        apart = abs(one["value"] - other["value"]) > level * np.hypot(one["error"], other["error"]) + _accuracy(
            one["value"]
        )
        for place in flagged(apart):
            if not places:
                values = " and ".join(
                    f"{each['value'].sel(place).item():.6g} by {name}"
                    for each, name in zip((one, other), pair, strict=True)
                )
                warning = (
                    f"the estimators disagree on {described(place)}: {values}; {_remedy(one['at'].sel(place).item())}"
                )
            places += [place | {"estimator": name} for name in pair]
    if places:
        yield Doubt("estimators disagree", warning, places)
