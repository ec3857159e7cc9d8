"""The limit h → 0, by weighted least squares in the powers of h that an estimator's bias has."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from mpflow.registry import ESTIMATORS, SCHEMES
from mpflow.symbolic import Array

FEWEST_TIMESTEPS = 3
_ADEQUATE = 0.01  # the p-value of χ² from which a fit is accepted
_ALARMING = 1e-4


@dataclass(frozen=True)
class Limit:
    value: float
    stderr: float
    follows: bool = True  # False: the points do not follow the fit


def _fit(timesteps: Array, values: Array, errors: Array, powers: Sequence[int]) -> tuple[float, float, Array]:
    """The intercept, its standard error, and the residuals in standard errors."""
    design = (timesteps[:, None] / timesteps.max()) ** np.array([0, *powers]) / errors[:, None]
    inverse = np.linalg.pinv(design)
    coefficients = inverse @ (values / errors)
    return float(coefficients[0]), float(np.linalg.norm(inverse[0])), values / errors - design @ coefficients


def extrapolate(timesteps: Array, values: Array, errors: Array, powers: Sequence[int]) -> Limit:
    """The value is from the fewest powers that fit. The error bar is that of one power more, joined with
    the shift that this power makes, so it covers the choice.
    """
    size = float(abs(values).max())
    if not errors.any() and not np.ptp(values):
        return Limit(float(values[0]), 0.0)
    errors = np.maximum(errors, 1e-7 * size + 1e-7 * errors.max())  # common noise can cancel outright
    for terms in range(1, min(len(timesteps) - 1, len(powers))):
        value, _, residuals = _fit(timesteps, values, errors, powers[:terms])
        freedom, misfit = len(timesteps) - terms - 1, float(residuals @ residuals)
        if (chance := chdtrc(freedom, misfit)) >= _ADEQUATE:
            break
    richer, stderr, _ = _fit(timesteps, values, errors, powers[: terms + 1])
    if chance < _ADEQUATE:
        stderr *= math.sqrt(misfit / freedom)
    visible = abs(residuals * errors).max() > 1e-4 * size
    return Limit(value, math.hypot(stderr, value - richer), not (chance < _ALARMING and visible))


def limits(dataset: xr.Dataset) -> xr.Dataset:
    """`limit`, `limit_stderr` and `limit_misfit` of each series that has enough timesteps."""
    timesteps = dataset["timestep"].values

    def of_series(values: Array, errors: Array, scheme: str, estimator: str) -> tuple[float, float, bool]:
        if (sound := np.isfinite(values)).sum() < FEWEST_TIMESTEPS:
            return math.nan, math.nan, False
        order = ESTIMATORS[estimator].bias_order(SCHEMES[scheme].order)
        limit = extrapolate(timesteps[sound], values[sound], errors[sound], range(order, order + 3))
        return limit.value, limit.stderr, not limit.follows

    value, stderr, misfit = xr.apply_ufunc(
        of_series,
        *(dataset[name] for name in ("estimate", "stderr", "scheme", "estimator")),
        input_core_dims=[["timestep"], ["timestep"], [], []],
        output_core_dims=[[], [], []],
        vectorize=True,
    )
    # What a smaller timestep does not remove.
    whole_run = xr.DataArray(
        [ESTIMATORS[name].needs_whole_run for name in dataset["estimator"].values], dims="estimator"
    )
    lasting = (dataset["finite_time_bias"] * whole_run).fillna(0) + dataset["nonlinear_bias"].mean("timestep").fillna(0)
    return xr.Dataset({"limit": value, "limit_stderr": np.hypot(stderr, lasting), "limit_misfit": misfit})
