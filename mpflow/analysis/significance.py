"""When a difference is more than noise."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

FALSE_ALARMS = 1e-4  # the chance that one check doubts a sound study, if the noise is Gaussian
ROUNDING = 1e-9  # relative: what is left when equal sums are subtracted


def threshold(samples: Any, tests: int, false_alarms: float = FALSE_ALARMS) -> float:
    """The number of standard errors that noise passes, in any of `tests` comparisons, with that probability."""
    return float(-stdtrit(max(np.min(np.asarray(samples)) - 1, 1), false_alarms / (2 * max(tests, 1))))


def beyond_noise(difference: Any, scale: Any, tests: int, false_alarms: float = FALSE_ALARMS) -> Any:
    """Whether a difference is more than noise and rounding.

    It is an `Estimate`, or a dataset with the same fields. `scale` is the size of the numbers that were subtracted.
    """
    level = threshold(difference.samples, tests, false_alarms)
    return abs(difference.value) > level * difference.stderr + ROUNDING * scale
