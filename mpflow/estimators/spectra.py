"""R(t) and χ(ω), from the correlations at block lags that a sliding estimator sums (docs/method.md).

With blocks of B steps, the term of block lag m is h Σₖ Λ(k/B − m) R(kh), where Λ is the unit triangle.
"""

from functools import lru_cache

import numpy as np

from mpflow.records.schedule import Schedule
from mpflow.records.series import Kind
from mpflow.symbolic import Array


def delays(schedule: Schedule, lead: float) -> Array:
    """The times of R(t). `lead` is the share of a step after which its summand acts."""
    return (np.arange(1, schedule.full_lags + 1) * schedule.block - lead) * schedule.timestep


@lru_cache(maxsize=8)
def _waves(schedule: Schedule, lead: float) -> tuple[Array, Array]:
    """The arrays cos ωt and sin ωt [frequency, block lag], divided by the share of a wave that the triangles pass."""
    turns = np.array(schedule.frequencies)[:, None] * schedule.timestep
    passed = (np.sinc(turns * schedule.block / (2 * np.pi)) / np.sinc(turns / (2 * np.pi))) ** 2
    phases = turns * (np.arange(schedule.full_lags + 1) * schedule.block - lead)
    return np.cos(phases) / passed, np.sin(phases) / passed


def _impulse(terms: Array, schedule: Schedule) -> Array:
    """R(t) from the terms. A triangle adds half its variance times R″, which second differences take out again."""
    smoothed = terms[1:] / (schedule.block * schedule.timestep)
    if schedule.block > 1 and len(smoothed) > 2:
        bends = np.pad(np.diff(smoothed, 2, axis=0), ((1, 1), (0, 0)), mode="edge")
        smoothed = smoothed - (1 - schedule.block**-2) / 12 * bends
    return smoothed[: schedule.full_lags]


def in_time(terms: Array, schedule: Schedule, lead: float) -> dict[Kind, Array]:
    """Re χ, Im χ and R(t), each as an array [point, lane], from the terms [block lag, lane]."""
    window = np.ascontiguousarray(terms[: schedule.full_lags + 1])
    # einsum and not BLAS, whose order of summation depends on its threads
    real, imaginary = (np.einsum("fm,ml->fl", wave, window) for wave in _waves(schedule, lead))
    return {Kind.REAL: real, Kind.IMAGINARY: imaginary, Kind.IMPULSE: _impulse(terms, schedule)}
