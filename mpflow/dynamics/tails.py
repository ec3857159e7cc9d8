"""The power-law tails that a drift and a diffusion imply. No finite sample can show that a mean does not exist."""

import math
from collections.abc import Iterable

import numpy as np

from mpflow.dynamics.step import State
from mpflow.symbolic import Expr, Symbol, evaluate

_FAR = np.array([1e6, 2e6])  # times the size of the typical states
_LIGHT = 1e3  # an index beyond this is no power law


def tail_index(observable: Expr, typical: State, axes: Iterable[tuple[Symbol, Expr, Expr]]) -> float:
    """The α with P(|f| > x) ~ x^−α: f has a mean if α > 1, and a variance if α > 2. Infinite for lighter tails.

    Each of `axes` is a coordinate y with its drift b and its squared noise s. Along it, the density is exp(∫ 2b/s) / s.
    """
    middle, indices = {symbol: np.quantile(values, 0.6) for symbol, values in typical.items()}, [math.inf]
    for symbol, drift, noise in axes:
        for sign in (1, -1):
            far = middle | {symbol: sign * _FAR * np.median(abs(typical[symbol]))}
            b, s, f = (evaluate(part, far) for part in (drift, noise, observable))
            with np.errstate(all="ignore"):
                index = np.log2(s[1] / s[0]) - 2 * b[1] * far[symbol][1] / s[1] - 1
                growth = np.log2(abs(f[1] / f[0]))
            if 0 < index < _LIGHT and growth > 0.1:  # below 0 there is no steady state that way, so nothing goes there
                indices.append(float(index / growth))
    return min(indices)
