"""The direction in which an active particle drives itself (docs/fluids.md).

It is drawn one step ahead, and a step feels the mean of its two ends. So a push along it is constant within a step,
and both the scheme and its weight keep their order.
"""

import numpy as np
import sympy as sp

from mpflow.dynamics.step import Draws, H, Stage
from mpflow.symbolic import Array, Expr, Symbol, dot, internal

_FIRST_STREAM = 300  # beyond those of any scheme
_TINY = 1e-60


class Propulsion:
    def __init__(self, dimension: int) -> None:
        self.heading, self._ahead, self._normals = (
            [internal(f"{name}{axis}") for axis in range(dimension)] for name in ("heading", "heading ahead", "turn")
        )
        self.noises = {normal: _FIRST_STREAM + axis for axis, normal in enumerate(self._normals)}

    def turn(self, persistence: Expr) -> Stage:
        """Along a great circle, by an angle whose mean cosine is exp(−h/persistence): exactly in a plane."""
        ahead, share = self._ahead, H / persistence
        spread = sp.sqrt(2 * share if len(ahead) == 2 else share / (1 + share / 6))
        across = [
            spread * (normal - dot(self._normals, ahead) * e) for normal, e in zip(self._normals, ahead, strict=True)
        ]
        angle = sp.sqrt(dot(across, across) + _TINY)
        straight = sp.cos(angle) * (1.5 - dot(ahead, ahead) / 2)  # the second factor undoes rounding in its length
        turned = [straight * e + sp.sin(angle) / angle * w for e, w in zip(ahead, across, strict=True)]
        means = {mean: (e + new) / 2 for mean, e, new in zip(self.heading, ahead, turned, strict=True)}
        return Stage(means | dict(zip(ahead, turned, strict=True)))

    def start(self, draws: Draws) -> dict[Symbol, Array]:
        vectors = np.array([draws.normal(stream) for stream in self.noises.values()])
        units = vectors / np.linalg.norm(vectors, axis=0)
        return dict(zip([*self.heading, *self._ahead], [*units, *units], strict=True))
