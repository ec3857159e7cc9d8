"""The whole response: χ(ω) with its limit h → 0, and R(t) at the finest timestep."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from mpflow.analysis.limit import limits
from mpflow.analysis.sums import RESPONSE, CellSums, labels, on_the_grid
from mpflow.dynamics.model import Model
from mpflow.estimators.registry import ESTIMATORS
from mpflow.estimators.sliding import Sliding
from mpflow.estimators.spectra import delays
from mpflow.records.series import Kind, Series

_DESCRIPTIONS = {
    "real": "Re χ(ω), at timestep 0 where there is a limit",
    "imag": "Im χ(ω), likewise",
    "real_stderr": "the error of `real`",
    "imag_stderr": "the error of `imag`",
    "susceptibility_timestep": "the timestep of χ(ω): 0, or the finest",
    "susceptibility_misfit": "whether χ(ω) at the timesteps does not follow the fit",
    "impulse": "R(t), the response to an impulse, at the finest timestep",
    "impulse_stderr": "its standard error",
    "impulse_time": "the time t of each delay",
    "impulse_timestep": "the timestep of R(t)",
}


def _susceptibility(name: str, cells: Sequence[CellSums], known: xr.Dataset, model: Model) -> xr.Dataset:
    """One estimator's χ(ω). `known` holds its Lin(f), whose lasting biases count at every frequency."""
    frequencies, found = list(cells[0].cell.schedule.frequencies), xr.Dataset()
    finest = min(one.cell.schedule.timestep for one in cells)
    for kind in (Kind.REAL, Kind.IMAGINARY):
        parts = on_the_grid((one.cell, one[Series(kind, name)]) for one in cells).reindex(timestep=known["timestep"])
        parts = parts.isel(scheme=0, drop=True).assign_coords(frequency=frequencies)
        fitted = limits(known.assign(estimate=parts["value"], stderr=parts["stderr"]), model, 2 * len(frequencies))
        fitted, last = fitted.squeeze(("scheme", "estimator"), drop=True), parts.sel(timestep=finest, drop=True)
        has_limit = bool(fitted["limit"].notnull().any())
        found[kind.value] = (fitted["limit"] if has_limit else last["value"]) + 0.0  # no −0
        found[f"{kind.value}_stderr"] = fitted["limit_stderr"] if has_limit else last["stderr"]
        found["susceptibility_misfit"] = fitted["limit_misfit"] | found.get("susceptibility_misfit", False)
    found["imag_stderr"] = found["imag_stderr"].where(found["frequency"] > 0, 0.0)  # χ(0) is real, whatever its bias
    return found.assign(susceptibility_timestep=0.0 if has_limit else finest)


def _impulse(name: str, one: CellSums) -> xr.Dataset:
    """One estimator's response R(t) to an impulse, in one cell."""
    estimator, found = ESTIMATORS[name], one[Series(Kind.IMPULSE, name)]
    assert isinstance(estimator, Sliding)
    times = delays(one.cell.schedule, estimator.lead)
    variables = {"impulse": found["value"], "impulse_stderr": found["stderr"], "impulse_time": ("delay", times)}
    return xr.Dataset(variables | {"impulse_timestep": one.cell.schedule.timestep}, {"delay": np.arange(len(times))})


def whole_response(dataset: xr.Dataset, cells: Sequence[CellSums], model: Model) -> xr.Dataset:
    """χ(ω) over `frequency` and R(t) over `delay`, for each series. The dataset is empty if no cell has them."""
    parts = []
    for scheme in dataset["scheme"].values:
        for name in dataset["estimator"].values:
            own = [one for one in cells if one.cell.scheme == scheme and Series(Kind.REAL, name) in one]
            if own:
                place = {"scheme": labels([scheme]), "estimator": labels([name])}
                finest = min(own, key=lambda one: one.cell.schedule.timestep)
                found = _susceptibility(name, own, dataset.sel(place), model).merge(_impulse(name, finest))
                parts.append(found.expand_dims(place))
    if not parts:
        return xr.Dataset()
    found = xr.merge(parts, join="outer", compat="no_conflicts")
    found = found.reindex({dim: dataset[dim] for dim in ("scheme", "estimator")})
    found["susceptibility_misfit"] = found["susceptibility_misfit"].fillna(False).astype(bool)
    for name, text in _DESCRIPTIONS.items():
        found[name].attrs = {"description": text}
    return found.transpose("scheme", "estimator", *RESPONSE, ...)
