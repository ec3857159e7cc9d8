"""The order of convergence that measured biases show."""

import numpy as np

from mpflow.symbolic import Array


def resolved(bias: Array, stderr: Array) -> Array:
    """Whether each bias stands out of its noise. One that does not is only an upper bound."""
    return np.asarray(abs(bias) > 2 * stderr)


def fitted_order(timesteps: Array, bias: Array, stderr: Array) -> float | None:
    """The slope on log axes through the resolved biases, or None if they are too few.

    The timesteps must rise. No power law changes sign, so the fit starts after the last change, and then needs three
    points rather than two.
    """
    kept = np.flatnonzero(resolved(bias, stderr))
    changes = np.flatnonzero(np.diff(np.sign(bias[kept])))
    kept = kept[changes[-1] + 1 :] if len(changes) else kept
    if len(kept) < (3 if len(changes) else 2):
        return None
    # No power law holds to better than a few percent; with purely statistical weights the largest steps would decide.
    weights = 1 / np.hypot(stderr[kept] / bias[kept], 0.05)
    return float(np.polyfit(np.log(timesteps[kept]), np.log(abs(bias[kept])), 1, w=weights)[0])
