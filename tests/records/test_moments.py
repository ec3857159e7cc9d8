"""Moments that merge without loss."""

import numpy as np

from mpflow.records.moments import estimate_from, merge, moments
from mpflow.records.series import MEAN


def test_merged_moments_equal_those_of_all_samples_even_with_a_large_mean():
    x, y, a = np.random.default_rng(0).normal(size=(3, 1000)) + np.array([[1e7], [0], [1e7]])
    parts = [{MEAN: moments(x[part], y[part], a[part])} for part in (slice(137), slice(137, None))]
    merged = merge(*parts)[MEAN]
    np.testing.assert_allclose(merged, moments(x, y, a), rtol=1e-7)
    np.testing.assert_allclose(estimate_from(merged).variance, np.var(x - a.mean() * y, ddof=1), rtol=1e-9)
