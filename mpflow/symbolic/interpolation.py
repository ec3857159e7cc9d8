"""Finds the polynomials through a table's values, without wells or bumps that are not in the data.

The quintic spline is the smoothest choice, and is kept wherever it stays with the data. But each of its pieces depends
on all values, so it rings beside a jump or a steep core. Such a table is interpolated locally instead. Each point gets
the slope and the curvature of the smoothest few points around it (the essentially non-oscillatory stencil of Harten,
Engquist, Osher and Chakravarthy, J. Comput. Phys. 71, 231, 1987), and Hermite's quintics join the points. Where one of
these still strays, its ends get the harmonic mean of the neighbouring slopes, which makes it monotonic.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np

from mpflow.symbolic.core import Array
from mpflow.symbolic.splines import DEGREE, Axis, Spline

_STENCIL = 7  # points
_CENTRAL_PREFERENCE = 4  # a stencil leans to one side only if that is so many times smoother
_MARGIN = 1.5  # on the bend that the data's own second differences allow between two points
_PROBES = (0.15, 0.35, 0.5, 0.65, 0.85)  # the places in each interval at which an interpolant is compared with the data
_MOST_ROUNDS = 20
# From the value, slope and curvature at 0 and then at 1, to the coefficients of the quintic that has them.
_HERMITE = np.linalg.inv(
    [
        [math.perm(k, order) * end ** max(k - order, 0) for k in range(DEGREE + 1)]
        for end in (0, 1)
        for order in range(3)
    ]
)


def interpolant(
    name: str,
    axes: Sequence[Axis],
    values: Array,
    data: Array,
    is_known: Array,
    tolerances: Array,
    adjustments: Sequence[str],
) -> Spline:
    """The function through `values`, which have an entry for each point of the grid, as the other arrays do.

    Args:
        name: The table's name.
        axes: The grid.
        values: What to interpolate.
        data: The table's own values, which are kept for plots.
        is_known: Where the table can be trusted.
        tolerances: How far the function may stray from the data beside each point.
        adjustments: A sentence for each change that has been made to the data so far.
    """
    with np.errstate(all="ignore"):
        pieces = values
        for place, axis in enumerate(axes):
            pieces = np.moveaxis(_spline_pieces(axis, np.moveaxis(pieces, place, 0)), (0, 1), (place, -1))
        if _strays(axes, values, pieces, tolerances)[0].any():
            pieces = _local_pieces(axes, values, tolerances)
            adjustments = [*adjustments, "a spline would stray from the data, so they are interpolated locally"]
    if len(axes) == 2 and not any(axis.period for axis in axes):
        pieces[[0, 0, -1, -1], [0, -1, 0, -1], 1, 1] = 0  # a plane beyond each corner, where a saddle would fall
    gaps = Spline(f"gaps of {name}", axes, _gaps(axes, is_known))
    return Spline(name, axes, np.ascontiguousarray(pieces), gaps, data, tuple(adjustments))


def _gaps(axes: Sequence[Axis], is_known: Array) -> Array:
    """The coefficients of a function that is 1 beyond the ends, and in each interval that has no known corner."""
    covered = is_known
    for place, axis in enumerate(axes):
        ends = np.moveaxis(covered, place, 0)
        beyond = np.full_like(ends[:1], bool(axis.period))
        covered = np.moveaxis(np.concatenate([beyond, ends[1:] | ends[:-1], beyond]), 0, place)
    return np.ascontiguousarray((~covered).astype(float).reshape(*covered.shape, *[1] * len(axes)))


def _with_ends(axis: Axis, pieces: Array) -> Array:
    """Turn Taylor coefficients [point, power, ...] into those of each interval, with a tangent beyond each end."""
    pieces = np.concatenate([pieces[:1], pieces])
    if not axis.period:  # on a circle, only rounding leads beyond the ends
        pieces[[0, -1], 2:] = 0
    return pieces


def _spline_pieces(axis: Axis, values: Array) -> Array:
    """The coefficients [interval, power, ...] of the spline through values [point, ...]."""
    from scipy.interpolate import make_interp_spline  # a tenth of a second, which few studies need

    unit = float(np.ptp(axis.points))
    x = (axis.points - axis.points[0]) / unit
    spline = make_interp_spline(x, values, DEGREE, bc_type="periodic" if axis.period else None, check_finite=False)
    terms = [spline(x, k) / (math.factorial(k) * unit**k) for k in range(DEGREE + 1)]
    return _with_ends(axis, np.stack(terms, axis=1))


def _along(place: int, array: Array, dimensions: int) -> Array:
    """A vector, shaped to lie along one axis of an array of that many dimensions."""
    return array.reshape([-1 if axis == place else 1 for axis in range(dimensions)])


def _corners(array: Array) -> list[Array]:
    """The values at each corner of every cell, from an array over the points."""
    return [array[sides] for sides in product((slice(None, -1), slice(1, None)), repeat=array.ndim)]


def _padded(axis: Axis, values: Array, count: int) -> tuple[Array, Array]:
    """The points and the values [point, ...] with `count` more at each end: the images on a circle, and else NaN."""
    if not axis.period:
        padding = [(count, count)] + [(0, 0)] * (values.ndim - 1)
        points = np.pad(axis.points, count, constant_values=np.nan)
        return _along(0, points, values.ndim), np.pad(values, padding, constant_values=np.nan)
    turns, places = np.divmod(np.arange(-count, len(values) + count), len(values) - 1)
    return _along(0, axis.points[places] + turns * axis.period, values.ndim), values[places]


def _secants(axis: Axis, values: Array) -> tuple[Array, Array, Array]:
    """The slopes to the left and to the right of each point, and the distance between its two neighbours."""
    points, padded = _padded(axis, values, 1)
    slopes = np.diff(padded, axis=0) / np.diff(points, axis=0)
    return slopes[:-1], slopes[1:], points[2:] - points[:-2]


def _curvatures(axis: Axis, values: Array) -> Array:
    """The second differences at each point of values [point, ...]. At an end they are extrapolated."""
    left, right, width = _secants(axis, values)
    curvatures = 2 * (right - left) / width
    if not axis.period:
        curvatures[[0, -1]] = 2 * curvatures[[1, -2]] - curvatures[[2, -3]]
    return np.asarray(curvatures)


def _turns_up(axis: Axis, place: int, values: Array) -> Array:
    """For each cell, whether the data fall towards it and rise beyond it, along one of its edges on this axis."""
    left, right, _ = _secants(axis, np.moveaxis(values, place, 0))
    turns = np.moveaxis(~(left[:-1] > 0) & ~(right[1:] < 0), 0, place)  # beyond an end, either may be so
    for other in range(values.ndim):
        if other != place:
            edges = np.moveaxis(turns, other, 0)
            turns = np.moveaxis(edges[1:] | edges[:-1], 0, other)
    return np.asarray(turns)


def _strays(axes: Sequence[Axis], values: Array, pieces: Array, tolerances: Array) -> tuple[Array, Array]:
    """For each cell, whether its polynomial bends further than the data around it do, and whether it leaves its range.

    It may leave the chord as far as the greater curvature at its corners allows. It may leave the range of its corners
    only where the data turn, and only as far as the lesser one allows, since beside a jump one of them is huge.
    """
    dimensions = values.ndim
    below_chord = above_chord = below_range = above_range = reduce(np.minimum, _corners(tolerances))
    for place, axis in enumerate(axes):
        curvatures = _corners(np.moveaxis(_curvatures(axis, np.moveaxis(values, place, 0)), 0, place))
        sag = _MARGIN * _along(place, np.diff(axis.points) ** 2, dimensions) / 8
        most, least = sag * reduce(np.maximum, curvatures), sag * reduce(np.minimum, curvatures)
        below_chord, above_chord = below_chord + np.maximum(most, 0), above_chord + np.maximum(-least, 0)
        below_range = below_range + np.where(_turns_up(axis, place, values), np.maximum(least, 0), 0)
        above_range = above_range + np.where(_turns_up(axis, place, -values), np.maximum(-most, 0), 0)
    corners = _corners(values)
    lowest, highest = reduce(np.minimum, corners) - below_range, reduce(np.maximum, corners) + above_range

    leaves_the_chord, leaves_the_range = np.zeros((2, *lowest.shape), bool)
    probes = _PROBES if dimensions == 1 else (0, *_PROBES, 1)  # a cell's edges lie between its points too
    for fractions in product(probes, repeat=dimensions):
        found = pieces[(slice(1, -1),) * dimensions]
        for place in reversed(range(dimensions)):
            offsets = _along(place, fractions[place] * np.diff(axes[place].points), found.ndim - 1)
            found = np.polynomial.polynomial.polyval(offsets, np.moveaxis(found, -1, 0), tensor=False)
        weights = map(math.prod, product(*((1 - fraction, fraction) for fraction in fractions)))
        chord = sum(weight * corner for weight, corner in zip(weights, corners, strict=True))
        leaves_the_chord |= ~((found >= chord - below_chord) & (found <= chord + above_chord))
        leaves_the_range |= ~((found >= lowest) & (found <= highest))
    return leaves_the_chord | leaves_the_range, leaves_the_range


def _smoothest_derivatives(axis: Axis, values: Array) -> Array:
    """The value, the slope and the curvature at each point, as [point, order, ...], from values [point, ...].

    Newton's polynomial through a point grows by one neighbour at a time, on the side that adds the smaller term.
    """
    points, differences = _padded(axis, values, _STENCIL)
    points = np.broadcast_to(points, differences.shape)
    centre = np.broadcast_to(_along(0, np.arange(len(values)) + _STENCIL, values.ndim), values.shape)
    first, here = centre, np.take_along_axis(points, centre, 0)
    derivatives = np.stack([values, np.zeros(values.shape), np.zeros(values.shape)])
    basis = np.stack([np.zeros(values.shape), np.ones(values.shape), np.zeros(values.shape)])  # x − here, to order 2
    for degree in range(1, _STENCIL):
        differences = np.diff(differences, axis=0) / (points[degree:] - points[:-degree])
        left, right = (np.take_along_axis(differences, start, 0) for start in (first - 1, first))
        lean = np.sign((degree - 1) - 2 * (centre - first))  # positive if the stencil reaches further to the right
        roughness_left, roughness_right = (np.nan_to_num(abs(side), nan=np.inf) for side in (left, right))
        grows_left = roughness_left < roughness_right * float(_CENTRAL_PREFERENCE) ** lean
        derivatives += np.nan_to_num(np.where(grows_left, left, right)) * basis
        added = np.nan_to_num(here - np.take_along_axis(points, np.where(grows_left, first - 1, first + degree), 0))
        basis = np.stack([basis[0], added * basis[1], added * basis[2] + 2 * basis[1]])
        first = np.where(grows_left, first - 1, first)
    return np.moveaxis(derivatives, 0, 1)


def _monotonic_slopes(axis: Axis, values: Array) -> Array:
    """The harmonic mean of the slopes on the two sides of each point, or 0 at an extremum."""
    left, right, _ = _secants(axis, values)
    left, right = np.where(np.isnan(left), right, left), np.where(np.isnan(right), left, right)
    return np.where(np.sign(left) * np.sign(right) > 0, 2 / (1 / left + 1 / right), 0.0)


def _hermite_pieces(axis: Axis, derivatives: Array) -> Array:
    """The coefficients [interval, power, ...] of the quintics that join the derivatives [point, order, ...]."""
    widths = _along(0, np.diff(axis.points), derivatives.ndim)
    scales = widths ** _along(1, np.arange(3), derivatives.ndim)
    ends = np.concatenate([derivatives[:-1] * scales, derivatives[1:] * scales], axis=1)
    level = ends[:, 0].copy()
    ends[:, [0, 3]] -= level[:, None]  # so that a high, flat piece loses no digits
    inner = np.einsum("ke,ie...->ik...", _HERMITE, ends) / widths ** _along(1, np.arange(DEGREE + 1), derivatives.ndim)
    inner[:, 0] = level
    last = np.zeros_like(inner[:1])
    last[:, :2] = derivatives[-1:, :2]
    return _with_ends(axis, np.concatenate([inner, last]))


def _local_pieces(axes: Sequence[Axis], values: Array, tolerances: Array) -> Array:
    """The coefficients of Hermite's quintics, which are monotonic wherever those of high order would stray."""
    dimensions = values.ndim
    derivatives, monotonic = values, np.zeros((*values.shape, *[3] * dimensions))
    by_order = np.moveaxis(monotonic, range(dimensions), range(-dimensions, 0))  # a view, with the orders first
    by_order[(0,) * dimensions] = values
    for place, axis in enumerate(axes):
        derivatives = np.moveaxis(_smoothest_derivatives(axis, np.moveaxis(derivatives, place, 0)), (0, 1), (place, -1))
        slopes = np.moveaxis(_monotonic_slopes(axis, np.moveaxis(values, place, 0)), 0, place)
        by_order[tuple(int(other == place) for other in range(dimensions))] = slopes

    is_limited = np.zeros(values.shape, bool)
    for _ in range(_MOST_ROUNDS):
        derivatives[is_limited] = monotonic[is_limited]
        pieces = derivatives
        for place, axis in enumerate(axes):
            pieces = _hermite_pieces(axis, np.moveaxis(pieces, (place, dimensions), (0, 1)))
            pieces = np.moveaxis(pieces, (0, 1), (place, -1))
        strays, leaves_the_range = _strays(axes, values, pieces, tolerances)
        # On a surface, monotonic slopes may still leave a cell's range. With no slopes at all it never does.
        is_too_steep = _at_the_corners(axes, leaves_the_range & reduce(np.logical_and, _corners(is_limited)))
        is_newly_limited = _at_the_corners(axes, strays) & ~is_limited
        if not is_too_steep.any() and not is_newly_limited.any():
            break
        is_limited |= is_newly_limited
        monotonic[is_too_steep] /= 2
        by_order[(0,) * dimensions] = values
    return np.asarray(pieces)


def _at_the_corners(axes: Sequence[Axis], cells: Array) -> Array:
    """For each point, whether it is a corner of one of these cells."""
    points = np.zeros([count + 1 for count in cells.shape], bool)
    for corner in _corners(points):
        corner |= cells
    for place, axis in enumerate(axes):
        if axis.period:
            ends = np.moveaxis(points, place, 0)
            ends[0] = ends[-1] = ends[0] | ends[-1]
    return points
