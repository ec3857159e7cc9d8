"""The window cuts off correlations that still count."""

from collections.abc import Iterator

from mpflow.analysis.datasets import witnesses
from mpflow.analysis.doubts.findings import Findings, described, flagged
from mpflow.analysis.significance import beyond_noise
from mpflow.records.doubt import Doubt
from mpflow.records.series import Kind, Series
from mpflow.registry import ESTIMATORS


def unlevelled(findings: Findings) -> Iterator[Doubt]:
    if not (windowed := [name for name in findings.plan.estimators if ESTIMATORS[name].uses_window]):
        return
    curves = [(one, name) for one in witnesses(findings.everything) for name in one.witnesses]
    for one, name in curves:
        beyond = {"lag": slice(one.cell.schedule.full_lags, None)}
        integral, tail = one[Series(Kind.INTEGRAL, name)]["value"], one[Series(Kind.TAIL, name)].isel(beyond)
        moving = beyond_noise(tail, abs(integral).max("lag"), tail["value"].size * len(curves))
        if places := list(flagged(moving.any("lag"))):
            later = integral.sel(places[0]).isel(beyond).values
            warning = (
                f"the integral for {described(places[0])} has not levelled off by the window "
                f"{findings.plan.study['window']:g}: from {later[0]:.4g} it moves by a further "
                f"{max(later - later[0], key=abs):.2g} ({name} on {one.cell.label}); raise `window`"
            )
            yield Doubt("window too short", warning, [at | {"estimator": each} for at in places for each in windowed])
            return
