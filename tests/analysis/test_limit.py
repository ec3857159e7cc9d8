"""The limit h → 0, with its error bar and its digits."""

import numpy as np
import pytest

from mpflow.analysis.limit import extrapolate
from mpflow.analysis.tables import with_error


@pytest.mark.parametrize("cubic", [0, 0.1, 0.3, 1, 3])
def test_the_limits_error_bar_covers_the_choice_of_fit(cubic):
    steps, errors = np.array([0.4, 0.3, 0.2, 0.1]), np.full(4, 1e-3)
    noises = np.random.default_rng(0).normal(size=(1000, 4)) * errors
    limits = [extrapolate(steps, 1 + steps**2 + cubic * steps**3 + noise, errors, (2, 3, 4)) for noise in noises]
    assert np.mean([abs(limit.value - 1) < 1.96 * limit.stderr for limit in limits]) > 0.92
    assert np.median([limit.stderr for limit in limits]) < 4e-3


def test_points_off_the_fit_are_flagged():
    steps = np.array([0.4, 0.3, 0.2, 0.1])
    assert not extrapolate(steps, np.array([1, 2, 1, 2.0]), np.full(4, 0.01), (2, 3, 4)).follows


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.07386519, 1.04e-4, "0.07387 ± 0.00010"),
        (-1234.56, 99.7, "-1230 ± 100"),
        (-1e-5, 0.02, "0.000 ± 0.020"),
        (1.23456e-9, 2.5e-12, "1.2346e-09 ± 2.5e-12"),
        (0.0, 0.0, "0 ± 0"),
    ],
)
def test_an_answer_has_sensible_digits(value, error, text):
    assert with_error(value, error) == text
