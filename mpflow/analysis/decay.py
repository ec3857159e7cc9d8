"""How a running integral approaches its end, and so how much of it lies beyond a window."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mpflow.analysis.significance import beyond_noise
from mpflow.analysis.sums import RESPONSE, CellSums
from mpflow.records.series import Kind, Series
from mpflow.symbolic import Array


@dataclass(frozen=True)
class Decay:
    """What remains of an integral when that last stands out of the noise, and how fast it goes on falling."""

    time: float
    remaining: float
    peak: float
    lifetime: float  # infinite if it never halves

    @classmethod
    def of(cls, whole: float, tail: Array, moving: Array, block: float) -> "Decay":
        """Fit the decay to the `tail` that remains after each block lag. `moving` says where that is beyond the noise.

        The decay goes on at the slower of two rates: the overall one, which an oscillation cannot fool,
        and the latest one, which a fast start cannot.
        """
        count = np.flatnonzero(moving)[-1] + 1
        # The whole integral is what remains at time 0; the taper puts each lag at the middle of its block.
        times, remaining = np.append(0, (np.arange(count) + 0.5) * block), abs(np.append(whole, tail[:count]))
        last, peak, lifetime = remaining[-1], remaining.max(), math.inf
        if len(earlier := np.flatnonzero(remaining >= 2 * last)):
            latest = (times[-1] - times[earlier[-1]]) / math.log(remaining[earlier[-1]] / last)
            lifetime = max(times[-1] / math.log(peak / last), latest)
        elif len(later := np.flatnonzero(abs(tail[count:]) < last / 2)):  # it halves only as it meets the noise
            lifetime = (later[0] + 1) * block / math.log(last / max(abs(tail[count + later[0]]), last / 10))
        return cls(float(times[-1]), float(last), float(peak), float(lifetime))

    def beyond(self, time: float) -> float:
        """The size of the part of the integral that lies beyond this time."""
        return self.remaining * math.exp(-max(time - self.time, 0) / self.lifetime)


def pooled_tails(cells: Sequence[CellSums]) -> list[xr.Dataset]:
    """Return a dataset for each sliding estimator, with the part of its running integral that lies beyond each lag.

    Its variable `whole` is the integral up to the longest lag.

    Cells whose blocks are alike are averaged, since a slow tail hardly depends on the timestep.
    """
    groups: dict[tuple[str, int, int], list[xr.Dataset]] = {}
    for one in cells:
        schedule = one.cell.schedule
        for name in one.witnesses:
            whole = one[Series(Kind.INTEGRAL, name)]["value"].isel(lag=-1)
            tail = one[Series(Kind.TAIL, name)].assign(whole=whole, block=schedule.block * schedule.timestep)
            groups.setdefault((name, schedule.full_lags, schedule.lags), []).append(tail)
    pooled = []
    for (name, full_lags, _), tails in groups.items():
        stack = xr.concat(tails, "cell", data_vars="all")
        shares = stack["samples"].isel(dict.fromkeys((*RESPONSE, "lag"), 0), drop=True)
        shares = shares / shares.sum()
        means = (stack[["value", "whole", "block"]] * shares).sum("cell")
        stderr = np.sqrt(((stack["stderr"] * shares) ** 2).sum("cell"))
        means = means.assign(stderr=stderr, samples=stack["samples"].sum("cell"))
        pooled.append(means.assign_attrs(estimator=name, full_lags=full_lags))
    return pooled


def is_moving(tail: xr.Dataset, curves: int) -> xr.DataArray:
    """Say for each response and lag whether the running integral still changes beyond that lag by more than its noise.

    `tail` is one of the `pooled_tails`, and `curves` is their number, since they share one chance of a false alarm.
    """
    scale = abs(tail["whole"]) + abs(tail["value"]).max("lag")
    moving: xr.DataArray = beyond_noise(tail, scale, tail["value"].size * curves)
    return moving


def left_out(tails: Sequence[xr.Dataset]) -> xr.DataArray | None:
    """Estimate how much of each response lies beyond the window, by continuing the decay that is seen inside it."""

    def of_response(whole: float, tail: Array, moving: Array, block: float, lags: int) -> float:
        return Decay.of(whole, tail, moving, block).beyond((lags + 0.5) * block) if moving.any() else 0.0

    sizes = [
        xr.apply_ufunc(
            of_response,
            *(tail["whole"], tail["value"], is_moving(tail, len(tails)), tail["block"], tail.attrs["full_lags"]),
            input_core_dims=[[], ["lag"], ["lag"], [], []],
            vectorize=True,
            keep_attrs=False,
        )
        for tail in tails
    ]
    return xr.concat(sizes, "curve").max("curve") if sizes else None
