"""χ(ω) shares the doubts of Lin(f), and has its own where the timesteps are too large for a frequency."""

import numpy as np
import xarray as xr

_MOST_RADIANS = 1.3  # in the largest step of a limit, beyond which powers of h converge slowly
_MOST_RADIANS_AT_ONE_TIMESTEP = 0.5  # where a sum over steps is 2% off the integral
_FAST, _MISFIT = "frequency not resolved", "points off the fit"


def marked_in_frequency(dataset: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """The dataset with `susceptibility_doubt` and `impulse_doubt`, and a warning for each doubt that is their own."""
    if "real" not in dataset:
        return dataset, []

    def doubt_at(timestep: xr.DataArray) -> xr.DataArray:
        return dataset["doubt"].sel(timestep=timestep.fillna(0), method="nearest").drop_vars("timestep")

    timestep, is_known = dataset["susceptibility_timestep"], dataset["real"].notnull()
    largest = dataset["timestep"].where(dataset["estimate"].notnull()).max("timestep")
    most = xr.where(timestep > 0, _MOST_RADIANS_AT_ONE_TIMESTEP, _MOST_RADIANS)
    is_fast = (dataset["frequency"] * timestep.where(timestep > 0, largest) > most) & is_known
    shared = dataset["limit_doubt"].where(timestep == 0, doubt_at(timestep))

    def joined(text: str, fast: bool, misfit: bool, known: bool) -> str:
        reasons = [reason for reason in text.split("; ") if reason]
        if fast:
            reasons.append(_FAST)
        elif misfit:
            reasons.append(_MISFIT)
        return "; ".join(dict.fromkeys(reasons)) if known else ""

    is_off = dataset["susceptibility_misfit"] & ~is_fast
    doubt = xr.apply_ufunc(np.vectorize(joined, [object]), shared, is_fast, is_off, is_known, keep_attrs=False)
    warnings = []
    if is_fast.any():
        lowest, highest = (float(end(dataset["frequency"].where(is_fast))) for end in (np.nanmin, np.nanmax))
        remedy = f"use `timesteps` below {float(most.where(timestep.notnull()).min()) / highest:.2g}"
        warnings.append(f"the steps are too long for frequencies from {lowest:g} on; {remedy}")
    if is_off.any():
        first = float(dataset["frequency"].where(is_off).min())
        warnings.append(f"χ at frequency {first:g} does not follow the fit in the timestep; use smaller `timesteps`")
    of_impulse = doubt_at(dataset["impulse_timestep"]).where(dataset["impulse"].notnull().any("delay"), "")
    return dataset.assign(
        susceptibility_doubt=doubt.transpose(*is_known.dims), impulse_doubt=of_impulse.transpose(*is_known.dims[:-1])
    ), warnings
