"""The evidence behind an estimate: the running integral, the mean of f, and what a system monitors."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from mpflow.analysis.sums import CellSums, labels, on_the_grid
from mpflow.dynamics.model import Model
from mpflow.records.series import BEYOND_TABLES, ESCAPED, MEAN, VISITS, Kind, Series


def _integral(one: CellSums) -> xr.Dataset:
    return one[Series(Kind.INTEGRAL, one.witnesses[-1])]


def running_integral(one: CellSums) -> xr.Dataset:
    """The estimate that each window would have given."""
    integral, schedule = _integral(one), one.cell.schedule
    source = f"{one.witnesses[-1]} on {one.cell.label}, {one.replicas} replicas"
    return xr.Dataset(
        {
            "running_integral": integral["value"].assign_attrs(description=source),
            "running_integral_stderr": integral["stderr"],
        },
        {"lag": np.arange(schedule.lags + 1) * schedule.block * schedule.timestep},
    )


def truncation_area(one: CellSums) -> xr.DataArray:
    """Return ∫ t C(t) dt for each response, where C is the correlation whose integral is that response.

    It is the area between the running integral and its value at the window, with lag m at the middle of its block.
    """
    schedule = one.cell.schedule
    integral = _integral(one)["value"].isel(lag=slice(schedule.full_lags + 1))
    return (integral.isel(lag=-1) - integral).sum("lag") * schedule.block * schedule.timestep


def means(cells: Sequence[CellSums], model: Model) -> xr.Dataset:
    """The steady-state mean of each observable, and the replicas, by scheme and timestep."""
    names = labels(model.responses.labels["observable"])
    firsts = model.responses.items[: len(names)]
    offsets = xr.DataArray(
        [model.responses.offsets[one.pairs[0][1]] for one in firsts], {"observable": names}, "observable"
    )

    def of_cell(one: CellSums) -> xr.Dataset:
        unknown = dict.fromkeys(("value", "stderr"), offsets * np.nan)
        mean = one[MEAN].isel(forcing=0, drop=True) if one.replicas else xr.Dataset(unknown)
        part = xr.Dataset({"mean": mean["value"] + offsets, "mean_stderr": mean["stderr"], "replicas": one.replicas})
        if model.steady_state.well:
            part["escaped"] = round((one[ESCAPED]["value"] * one[ESCAPED]["samples"]).item()) if ESCAPED in one else 0
        if model.responses.beyond_tables != 0:
            own = one.sums[BEYOND_TABLES.name] if BEYOND_TABLES in one else None
            count, share, met = (0, 0.0, 0.0) if own is None else own.sel(moment=["n", "x", "y"]).values
            part["beyond_tables"], part["replicas_beyond_tables"] = share, round(count * met)
        return part

    return on_the_grid((one.cell, of_cell(one)) for one in cells).transpose("scheme", "observable", "timestep")


def monitors(cells: Sequence[CellSums], model: Model) -> xr.Dataset:
    """Each monitored quantity as a mean over the replicas, by scheme and timestep."""

    def of_cell(one: CellSums) -> xr.Dataset:
        schedule = one.cell.schedule
        times = (np.array(schedule.monitored) - schedule.burn_in) * schedule.timestep
        part = xr.Dataset({"sample_time": ("sample", times)}, {"sample": range(len(times))})
        for series in one.monitors:
            name, found = series.owner, one[series]
            part[name], part[f"{name}_stderr"] = found["value"], found["stderr"]
            if name in curves:
                part.coords["distance"] = curves[name]
        return part

    if not model.monitors or not (watched := [one for one in cells if one.monitors]):
        return xr.Dataset()
    curves = model.monitors.curve_axes()
    joined = on_the_grid((one.cell, of_cell(one)) for one in watched)
    for name, value in model.monitors.targets().items():
        joined[name].attrs["target"] = value
    return joined


def table_visits(cells: Sequence[CellSums]) -> xr.Dataset:
    """How often each table was read in each bin of its variables, in all cells together."""
    counts = [one.sums[VISITS.name].sel(moment="n", drop=True) for one in cells if VISITS in one]
    return xr.Dataset({"table_visits": sum(counts)} if counts else {})
