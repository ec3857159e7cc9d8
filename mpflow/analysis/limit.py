"""The limit h → 0, by weighted least squares in the powers of h that an estimator's bias has."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import chdtrc, softmax

from mpflow.catalogue import SCHEMES
from mpflow.dynamics.diagnostics.smoothness import bias_powers
from mpflow.dynamics.model import Model
from mpflow.estimators.registry import ESTIMATORS
from mpflow.symbolic import Array

FEWEST_TIMESTEPS = 3
_MOST_TERMS = 2  # in the fit that gives the value
_ADEQUATE = 0.01  # the p-value of χ² from which a fit is accepted
_ALARMING = 1e-4  # and below which the points do not follow it
_VISIBLE = 1e-4  # of the values: a smaller misfit is no cause for doubt
_PRECISION = 1e-7  # of the values: normals are float32, and common noise can cancel down to that
# How each further power of h compares with the one before at the largest timestep, and the chance of that ratio.
_RATIOS, _CHANCES = np.array([0.1, 0.3, 1.0]), np.array([0.45, 0.45, 0.1])
_NOISE_IN_A_BIAS = 2  # standard errors of a measured bias that are put down to noise


@dataclass(frozen=True)
class Limit:
    """An estimate extrapolated to timestep 0, with its error."""

    value: float
    stderr: float
    follows: bool = True  # False: the points do not follow the fit


def _design(timesteps: Array, errors: Array, powers: Sequence[float]) -> Array:
    return np.asarray((timesteps[:, None] / timesteps.max()) ** np.array([0, *powers]) / errors[:, None])


def _fit(design: Array, scores: Array) -> tuple[Array, Array, Array]:
    """The coefficients, their standard errors, and the residuals in standard errors."""
    inverse = np.linalg.pinv(design)
    return inverse @ scores, np.linalg.norm(inverse, axis=1), scores - design @ inverse @ scores


def _distance_from_the_limit(value: float, design: Array, scores: Array, powers: Sequence[float]) -> float:
    """The root-mean-square error of a value, given the points.

    The first power's coefficient is free. The others are unknown but Gaussian, and fall off by one of `_RATIOS`.
    """
    (_, slope), (_, slope_error), _ = _fit(design[:, :2], scores)
    size, squares, evidence = math.hypot(slope, slope_error), [], []
    for ratio in _RATIOS:
        widths = np.append([size, size], size * ratio ** (np.array(powers[1:]) - powers[0]))
        tied = np.vstack([design * widths, np.eye(len(widths))[2:]])
        coefficients, errors, residuals = _fit(tied, np.append(scores, np.zeros(len(widths) - 2)))
        squares.append((value - size * coefficients[0]) ** 2 + (size * errors[0]) ** 2)
        evidence.append(-(residuals @ residuals) / 2 - np.log(np.linalg.svd(tied, compute_uv=False)).sum())
    return math.sqrt(softmax(np.log(_CHANCES) + evidence) @ squares)


def extrapolate(timesteps: Array, values: Array, errors: Array, powers: Sequence[float], fits: int = 1) -> Limit:
    """Extrapolate by Richardson's method, with the fewest powers that fit. The error covers those left out too.

    `fits` is how many such fits make one result, which all share one chance of a false alarm.
    """
    size = float(abs(values).max())
    if not errors.any() and not np.ptp(values):
        return Limit(float(values[0]), 0.0)
    errors = np.maximum(errors, _PRECISION * size + _PRECISION * errors.max())
    design, scores = _design(timesteps, errors, powers), values / errors
    for terms in range(1, min(len(timesteps) - 2, _MOST_TERMS) + 1):
        (value, *_), _, residuals = _fit(design[:, : 1 + terms], scores)
        if (chance := chdtrc(len(timesteps) - terms - 1, residuals @ residuals)) >= _ADEQUATE:
            break
    stderr = _distance_from_the_limit(value, design, scores, powers)
    return Limit(
        float(value), stderr, not (chance < _ALARMING / fits and abs(residuals * errors).max() > _VISIBLE * size)
    )


def _real_part(bias: xr.DataArray, stderr: xr.DataArray) -> xr.DataArray:
    return (bias**2 - (_NOISE_IN_A_BIAS * stderr) ** 2).clip(0).fillna(0) ** 0.5


def lasting_bias(dataset: xr.Dataset) -> xr.DataArray:
    """Return the size of each estimate's bias from the window, the finite time and a finite η.

    Neither a smaller timestep nor more replicas remove it.
    """
    estimators = [ESTIMATORS[name] for name in dataset["estimator"].values]
    whole_run = xr.DataArray([one.needs_whole_run for one in estimators], dims="estimator")
    windowed = xr.DataArray([one.uses_window for one in estimators], dims="estimator")
    noise = ((dataset["nonlinear_bias_stderr"] ** 2).mean("timestep") / dataset.sizes["timestep"]) ** 0.5
    nonlinear = _real_part(dataset["nonlinear_bias"].mean("timestep"), noise)
    of_the_time = dataset["finite_time_bias"].where(whole_run).fillna(0)
    of_the_window = dataset["window_bias"].where(windowed).fillna(0)
    return (nonlinear**2 + of_the_time**2 + of_the_window**2) ** 0.5


def limits(dataset: xr.Dataset, model: Model, fits: int = 1) -> xr.Dataset:
    """The variables `limit`, `limit_stderr` and `limit_misfit`, for each series that has enough timesteps."""
    timesteps = dataset["timestep"].values

    def of_series(values: Array, errors: Array, scheme: str, estimator: str) -> tuple[float, float, bool]:
        if (sound := np.isfinite(values)).sum() < FEWEST_TIMESTEPS:
            return math.nan, math.nan, False
        powers = bias_powers(model, ESTIMATORS[estimator].bias_order(SCHEMES[scheme].order))
        limit = extrapolate(timesteps[sound], values[sound], errors[sound], powers, fits)
        return limit.value, limit.stderr, not limit.follows

    value, stderr, misfit = xr.apply_ufunc(
        of_series,
        *(dataset[name] for name in ("estimate", "stderr", "scheme", "estimator")),
        input_core_dims=[["timestep"], ["timestep"], [], []],
        output_core_dims=[[], [], []],
        vectorize=True,
    )
    error = (stderr**2 + lasting_bias(dataset) ** 2) ** 0.5
    return xr.Dataset({"limit": value, "limit_stderr": error, "limit_misfit": misfit})
