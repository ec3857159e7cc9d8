"""The power-law tails that a drift and a diffusion imply. No finite sample can show that a mean does not exist."""

import math
from collections.abc import Mapping

import numpy as np

from mpflow.dynamics.spaces.flat import FlatSpace
from mpflow.dynamics.step import State
from mpflow.symbolic import Expr, Symbol

_FAR = np.array([1e6, 2e6])  # times the size of the typical states
_LIGHT = 1e3  # an index beyond this is no power law


def tail_index(space: FlatSpace, observable: Expr, typical: State, axes: Mapping[Symbol, tuple[Expr, Expr]]) -> float:
    """The α with P(|f| > x) ~ x^−α, so that f has a mean if α > 1, and a variance if α > 2.

    It is infinite for lighter tails. `axes` gives each open coordinate its drift b and its squared noise s. Far out
    along that coordinate, the density is exp(∫ 2b/s) / s.
    """
    middle = {symbol: np.repeat(np.quantile(x, 0.6, axis=-1, keepdims=True), 2, -1) for symbol, x in typical.items()}
    indices = [math.inf]
    for coordinate in (one for one in space.representatives() if one.symbol in axes):
        for sign in (1, -1):
            points = space.points_of(middle)
            points[coordinate.row] = sign * _FAR * np.median(abs(typical[coordinate.symbol]))
            far = middle | space.state_of(points)
            parts = (*axes[coordinate.symbol], observable)
            b, s, f = (space.component(space.evaluate(part, far), coordinate) for part in parts)
            with np.errstate(all="ignore"):
                index = np.log2(s[1] / s[0]) - 2 * b[1] * points[coordinate.row, 1] / s[1] - 1
                growth = np.log2(abs(f[1] / f[0]))
            if 0 < index < _LIGHT and growth > 0.1:  # below 0 there is no steady state that way, so nothing goes there
                indices.append(float(index / growth))
    return min(indices)
