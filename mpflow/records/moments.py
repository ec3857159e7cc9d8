"""Mergeable moments of the samples of an estimator.

Every estimator's sample is x − c·y, where c, the steady-state mean of f, is known only as the mean of
each sample's own time average a. So the means and central second moments of (x, y, a) are kept; x is
itself a product, which makes these the mixed moments up to order four. The last axis holds
n, x̄, ȳ, ā and the sums of xx, xy, xa, yy, ya, aa about those means.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpflow.records.series import Kind, Series

Array = NDArray[Any]
Sums = dict[Series, Array]  # each is [response, point, moment]

_LEFT, _RIGHT = np.triu_indices(3)
MOMENTS = ("n", "x", "y", "a", "xx", "xy", "xa", "yy", "ya", "aa")
RANKS = 32  # enough to know a tail index to a fifth
_HANDFUL = 16  # so few samples can cancel the error of c against the rest; two always do


def moments(x: Array, y: Array | None = None, a: Array | None = None) -> Array:
    """The moments of the samples that lie along the last axis."""
    result = np.zeros((*x.shape[:-1], len(MOMENTS)))
    result[..., 0] = x.shape[-1]
    centred: dict[Any, Array] = {}
    for index, values in enumerate((x, y, a) if y is not None else (x,)):
        assert values is not None
        result[..., 1 + index] = mean = values.mean(axis=-1)
        centred[index] = values - mean[..., None]
    for slot, (left, right) in enumerate(zip(_LEFT, _RIGHT, strict=True)):
        if right in centred:  # einsum and not BLAS, whose order of summation depends on its threads
            result[..., 4 + slot] = np.einsum("...i,...i->...", centred[left], centred[right])
    return result


def counts_alone(counts: Array) -> Array:
    """The moments of that many samples of 0. They add up when sets are joined, as the bins of a histogram must."""
    result = np.zeros((*counts.shape, len(MOMENTS)))
    result[..., 0] = counts
    return result


def joined(one: Array, other: Array) -> Array:
    """The moments of two sets of samples together, by Chan's update, which does not cancel however large the means.

    Zeros stand for no samples.
    """
    total = one + other
    share, gap = other[..., :1] / np.maximum(total[..., :1], 1), other[..., 1:4] - one[..., 1:4]
    total[..., 1:4] = one[..., 1:4] + share * gap
    total[..., 4:] += one[..., :1] * share * gap[..., _LEFT] * gap[..., _RIGHT]
    return total


def joined_in_turn(sets: Array) -> Array:
    """What `joined` makes of one set after another, to the last digit, with fewer calls. From [set, moment, point]."""
    counts = np.cumsum(sets[:, :1], axis=0)
    shares, gaps = sets[1:, :1] / np.maximum(counts[1:], 1), sets[1:, 1:4].copy()
    means, squares = sets[0, 1:4].copy(), sets[0, 4:].copy()
    for share, gap in zip(shares, gaps, strict=True):
        gap -= means
        means += share * gap
    for own, between in zip(sets[1:, 4:], counts[:-1] * shares * gaps[:, _LEFT] * gaps[:, _RIGHT], strict=True):
        squares += own
        squares += between
    return np.concatenate([counts[-1], means, squares])


def largest(values: Array) -> Array:
    """The `RANKS` largest along the last axis, in falling order, padded with zeros."""
    padded = np.concatenate([values, np.zeros((*values.shape[:-1], RANKS))], axis=-1)
    return -np.sort(np.partition(-padded, RANKS - 1, axis=-1)[..., :RANKS], axis=-1)


def joining(series: Series) -> Callable[[Array, Array], Array]:
    """How two sets of samples of this series become one."""
    return (lambda *both: largest(np.concatenate(both, axis=-1))) if series.kind is Kind.LARGEST else joined


def merge(first: Sums, second: Sums) -> Sums:
    """Merge the sums of two sets of samples. A series that only one of them has is kept as it is."""
    return (
        first
        | second
        | {series: joining(series)(first[series], second[series]) for series in first.keys() & second.keys()}
    )


@dataclass(frozen=True)
class Estimate:
    """A mean of some samples, with its standard error."""

    value: Array
    stderr: Array
    variance: Array  # of one sample
    samples: Array


def estimate_from(sums: Array) -> Estimate:
    """The mean of x − c·y with its standard error, from moments [..., moment]. Each field is [...]."""
    n, x, y, a = np.moveaxis(sums[..., :4], -1, 0)
    with np.errstate(all="ignore"):
        xx, xy, xa, yy, ya, aa = np.moveaxis(sums[..., 4:], -1, 0) / (n - 1)
        variance = np.maximum(xx - 2 * a * xy + a * a * yy, 0)
        # The error of c counts as far as ȳ is not 0.
        with_centring = variance - 2 * y * (xa - a * ya) + y * y * aa
        with_centring = np.where(n < _HANDFUL, np.maximum(with_centring, variance), with_centring)
        # ā and ȳ come from the same samples: their covariance removes the bias of order 1/n.
        return Estimate(x - a * y + np.nan_to_num(ya / n), np.sqrt(np.maximum(with_centring, 0) / n), variance, n)
