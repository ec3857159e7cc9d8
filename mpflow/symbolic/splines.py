"""A function through a table's values, as one quintic polynomial in each interval or rectangle.

Beyond the end of an axis it goes on along its tangent, which is one more interval on each side.
`interpolation` finds the polynomials.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mpflow.symbolic.core import Array, Expr, Opaque

DEGREE = 5  # a force then has the three derivatives that a tangent of order 2 takes
_EVEN = 1e-9  # of a step, within which the points of an axis are evenly spaced


@dataclass(frozen=True, eq=False)
class Axis:
    """The rising `points` of one variable of a table. With a `period`, the last is the image of the first."""

    points: Array
    period: float | None = None

    @cached_property
    def origins(self) -> Array:
        """Where each interval's polynomial is expanded, from the one below the table to the one above it."""
        return np.concatenate([self.points[:1], self.points])

    @cached_property
    def step(self) -> float | None:
        """The distance between the points, or None if they are uneven."""
        steps = np.diff(self.points)
        return float(steps.mean()) if np.ptp(steps) < _EVEN * steps.mean() else None

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The interval of each x, and its distance from that interval's origin."""
        if self.period:
            x = x - self.period * np.floor((x - self.points[0]) / self.period)
        interval = np.searchsorted(self.points, x, "right")
        return interval, x - self.origins[interval]


@dataclass(frozen=True, eq=False)
class Spline:
    """The interpolant of one table.

    Attributes:
        name: The table's name in the study.
        axes: The grid of each variable.
        coefficients: The array [interval of each axis..., power of each axis...].
        gaps: A function on the same grid that is 1 where the table has no values, and 0 elsewhere.
        data: The table's values on the grid. They are NaN where it has none, or only a placeholder.
        adjustments: A sentence for each way in which this is not the plain spline through all of the file's values.
    """

    name: str
    axes: Sequence[Axis]
    coefficients: Array
    gaps: "Spline | None" = None
    data: Array | None = None
    adjustments: tuple[str, ...] = ()

    @property
    def is_adjusted(self) -> bool:
        return bool(self.adjustments)

    @cached_property
    def digest(self) -> str:
        arrays = (self.coefficients, *(axis.points for axis in self.axes))
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()

    @property
    def atom(self) -> Expr:
        return Derivative(self, (0,) * len(self.axes)).atom


@dataclass(frozen=True)
class Derivative:
    """A derivative of a spline, to these orders along its axes."""

    spline: Spline = field(repr=False)
    orders: tuple[int, ...]

    def along(self, axis: int) -> "Derivative":
        return replace(self, orders=tuple(order + (place == axis) for place, order in enumerate(self.orders)))

    @property
    def atom(self) -> Expr:
        """The first argument of `Tabulated`."""
        return Opaque(self.spline.name, f"{self.spline.digest} {self.orders}", self)

    def __call__(self, *point: Array) -> Array:
        located = [axis.locate(x) for axis, x in zip(self.spline.axes, np.broadcast_arrays(*point), strict=True)]
        terms = self.spline.coefficients[tuple(interval for interval, _ in located)]
        for (_, offset), order in reversed(list(zip(located, self.orders, strict=True))):
            total, x = np.zeros(terms.shape[:-1]), offset.reshape(offset.shape + (1,) * (terms.ndim - 1 - offset.ndim))
            for power in range(terms.shape[-1] - 1, order - 1, -1):
                total = total * x + math.perm(power, order) * terms[..., power]
            terms = total
        return np.asarray(terms)
