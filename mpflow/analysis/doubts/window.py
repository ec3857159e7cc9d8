"""The window cuts off correlations that still count."""

from collections.abc import Iterator

import xarray as xr

from mpflow.analysis.decay import is_moving, pooled_tails
from mpflow.analysis.doubts.findings import Findings, described, flagged
from mpflow.dynamics.diagnostics.relaxation import relaxation_time
from mpflow.estimators.registry import ESTIMATORS
from mpflow.records.doubt import Doubt

TOO_SHORT = "window too short"
_TOLERATED = 1.5  # times a standard error. What is foretold beyond the window errs on the high side
FEWEST_DECAY_TIMES = 2  # in a window, which then leaves out a seventh of the slowest mode


def _windowed(findings: Findings) -> list[str]:
    return [name for name in findings.plan.estimators if ESTIMATORS[name].uses_window]


def unlevelled(findings: Findings) -> Iterator[Doubt]:
    """Doubt the window if the running integral is seen to move on beyond it."""
    tails = pooled_tails(findings.everything) if _windowed(findings) else []
    for tail in tails:
        beyond = {"lag": slice(tail.attrs["full_lags"], None)}
        if places := list(flagged(is_moving(tail, len(tails)).isel(beyond).any("lag"))):
            warning = (
                f"the integral for {described(places[0])} has not levelled off by the window "
                f"{findings.plan.study['window']:g}: it moves by a further "
                f"{max(tail['value'].sel(places[0]).isel(beyond).values, key=abs):.2g}; raise `window`"
            )
            yield Doubt(TOO_SHORT, warning, [at | {"estimator": name} for at in places for name in _windowed(findings)])
            return


def left_out_in_errors(findings: Findings) -> xr.DataArray:
    """What the window is foretold to leave out, over the standard error of each series' answer."""
    dataset = findings.dataset.sel(estimator=_windowed(findings))
    of_the_limit = (dataset["limit_stderr"] ** 2 - dataset["window_bias"] ** 2).clip(0) ** 0.5
    error = of_the_limit.fillna(dataset["stderr"].fillna(float("inf")).min("timestep"))
    return dataset["window_bias"] / error.where(error > 0)


def cut_short(findings: Findings) -> Iterator[Doubt]:
    """Doubt the window if the decay inside it, or the equations themselves, foretell that the integral goes on."""
    if not _windowed(findings) or any(unlevelled(findings)):
        return
    window, slowest = findings.plan.study["window"], relaxation_time(findings.model)
    if window < FEWEST_DECAY_TIMES * slowest:
        problem = f"the system has a mode that decays over a time of {slowest:.2g}, and the window is {window:g}"
        places = [{"estimator": name} for name in _windowed(findings)]
        yield Doubt(TOO_SHORT, f"{problem}; raise `window`, with `time` and `burn_in`", places)
    elif places := list(flagged(left_out_in_errors(findings) > _TOLERATED)):
        size = findings.dataset["window_bias"].sel({dim: places[0][dim] for dim in ("forcing", "observable")}).item()
        problem = f"the window {window:g} leaves about {size:.1g} out of {described(places[0])}"
        yield Doubt(TOO_SHORT, f"{problem}; raise `window`", places)
