"""Finds the bins of a table that its simulation never visited, and gives them values that keep a replica out.

Programs mark such bins with inf or nan, with a huge number, with 0, or with a plateau. A placeholder differs from
data in that it repeats exactly or stands alone, and in that the data beside it do not lead up to it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpflow.symbolic import Array
from mpflow.symbolic.splines import Axis

_CLIFF = 10  # kT: the least jump to a placeholder at the rim, or to a single one
_HOLE = 30  # kT: the least jump to a plateau of them inside the table, where a lower one may be a square barrier
_SUDDEN = 8  # times the last step of the data before the jump
_REACHABLE = 200  # kT above the lowest value; higher up, as in a steep core, a jump is of no consequence
_HUGE = 1e4  # kT, or times the spread of a table that is no energy
_KINK = 0.05  # kT: the least step of the data onto a plateau that they do not level off to
_UNSLOWED = 0.8  # of the step before that one
_WALL = 20  # kT: the rise of a wall over its first bin
_OFTEN_REACHED = 4  # kT; beside a higher edge the wall is softer, since a stiff one costs a short timestep


@dataclass(frozen=True)
class Energy:
    """Says of a table that it holds an energy. A radial one is that of a pair or a bond, in their distance."""

    kT: float
    is_radial: bool


@dataclass(frozen=True)
class Bins:
    """The values at each point of a table's grid.

    Attributes:
        data: The table's own values, with NaN in place of each placeholder.
        filled: The values to interpolate, which are finite everywhere.
        is_known: Whether a replica may be at that point without casting doubt on the result.
        adjustments: A sentence for each kind of bin that was not taken as it stands.
    """

    data: Array
    filled: Array
    is_known: Array
    adjustments: tuple[str, ...]


@dataclass(frozen=True)
class _Borders:
    """Each place at which a region of like values touches the data, with the region's label in `regions`."""

    labels: Array
    regions: Array
    jumps: Array  # from the last point of the data into the region
    steps: Array  # of the data, on to that last point
    earlier_steps: Array  # of the data, on to the point before
    heights: Array  # of that last point
    sizes: Array
    is_at_the_rim: Array
    is_upward: Array  # whether the region lies at the higher values of the variable

    def regions_with(self, is_chosen: Array) -> Array:
        """The points of each region that has a chosen border."""
        return np.isin(self.labels, self.regions[is_chosen])


def spread_of(values: Array) -> float:
    """The range of a table's ordinary values, in which a plateau counts once, and a steep core not at all."""
    distinct = np.unique(values[~np.isnan(values)])
    low, high = np.quantile(distinct, [0.1, 0.6])
    return 2 * float(high - low) or 1.0


def with_bins_filled(axes: Sequence[Axis], values: Array, energy: Energy | None) -> Bins:
    """Tell the placeholders among `values` from the data, bridge single gaps, and put a wall in place of the rest."""
    is_placeholder = _placeholders(values, energy)
    data = np.where(is_placeholder, np.nan, values)
    bridged = _with_single_gaps_bridged(axes, data)
    is_bridged, is_missing = np.isnan(data) & ~np.isnan(bridged), np.isnan(bridged)
    filled = _rising_away_from_the_data(bridged)
    is_wall = is_placeholder & is_missing & (energy is not None)
    if energy and is_wall.any():
        filled = np.where(is_wall, _walls(bridged, energy.kT), filled)
    is_plateau = _low_plateaus(bridged, energy)

    adjustments = []
    if (is_unvisited := is_placeholder & is_missing).any():
        held = ", ".join(f"{value:.6g}" for value in np.unique(values[is_unvisited])[:3])
        outcome = "a wall stands in their place" if energy else "they are left out"
        adjustments.append(f"{is_unvisited.sum()} point(s) that hold {held} are taken to be unvisited, and {outcome}")
    if is_bridged.any():
        adjustments.append(f"{is_bridged.sum()} single gap(s) are bridged from their neighbours")
    if is_plateau.any():
        outcome = "they are kept, and a result that reaches them is doubted"
        adjustments.append(f"{is_plateau.sum()} points of a plateau at the rim may be unvisited; {outcome}")
    for place, axis in enumerate(axes):
        if axis.period:
            np.moveaxis(filled, place, 0)[-1] = np.moveaxis(filled, place, 0)[0]
    return Bins(data, filled, ~is_missing & ~is_plateau, tuple(adjustments))


def _borders(values: Array, is_inside: Array) -> _Borders:
    from scipy import ndimage

    labels, _ = ndimage.label(is_inside)
    rim_labels = [np.zeros(0, int)]
    parts = []
    for place in range(values.ndim):
        for is_upward in (True, False):
            way = slice(None) if is_upward else slice(None, None, -1)
            line, region = (np.moveaxis(array, place, 0)[way] for array in (values, labels))
            rim_labels.append(np.ravel(region[0]))
            outside = np.where(region > 0, np.nan, line)
            steps = np.nan_to_num(np.diff(outside, axis=0, prepend=np.nan))
            earlier_steps = np.roll(steps, 1, axis=0)
            touches = (region[1:] > 0) & ~np.isnan(outside[:-1])
            before = (steps[:-1], earlier_steps[:-1], line[:-1])
            columns = (region[1:], np.diff(line, axis=0), *before, np.full(touches.shape, is_upward))
            parts.append([column[touches] for column in columns])
    regions, jumps, steps, earlier_steps, heights, upward = map(np.concatenate, zip(*parts, strict=True))
    sizes, is_at_the_rim = np.bincount(labels.ravel())[regions], np.isin(regions, np.concatenate(rim_labels))
    return _Borders(labels, regions, jumps, steps, earlier_steps, heights, sizes, is_at_the_rim, upward)


def _placeholders(values: Array, energy: Energy | None) -> Array:
    """The points whose finite value only marks them as unvisited."""
    unit = energy.kT if energy else _HUGE / _CLIFF * spread_of(values)
    found = np.zeros(values.shape, bool)
    if (is_lowest := values == np.nanmin(values)).sum() > 1:  # such as −9999
        at = _borders(values, is_lowest)
        found |= at.regions_with(-at.jumps > np.maximum(_HUGE * unit / _CLIFF, _SUDDEN * abs(at.steps)))
    if energy and (values == 0).any():
        at = _borders(values, values == 0)
        falls = (at.steps > 0) & (-at.jumps > np.maximum(unit, 2 * at.steps)) & (at.sizes > 1) & at.is_at_the_rim
        found |= at.regions_with(falls & ~(at.is_upward & energy.is_radial))  # a pair is 0 beyond its cutoff
    values = np.where(found, np.nan, values)
    floor = np.nanmin(values)
    for is_high in _high_regions(values, floor + _HUGE * unit):
        at = _borders(values, is_high)
        least = np.where(at.is_at_the_rim | (at.sizes == 1), _CLIFF, _HOLE) * unit
        is_cliff = at.jumps > np.maximum(least, _SUDDEN * abs(at.steps))
        is_a_peak = at.regions_with(~is_cliff & (at.sizes == 1))  # the data lead up to it on some side
        found |= at.regions_with(is_cliff & (at.heights < floor + _REACHABLE * unit)) & ~is_a_peak
    return found


def _high_regions(values: Array, huge: float) -> Iterator[Array]:
    """The masks that may be placeholders: the highest value, the value of each corner, and whatever is huge."""
    corners = values[np.ix_(*[[0, -1]] * values.ndim)]
    for value in np.unique([np.nanmax(values), *corners[~np.isnan(corners)]]):
        yield values == value
    if (values > huge).any():
        yield values > huge


def _low_plateaus(values: Array, energy: Energy | None) -> Array:
    """The plateaus at the rim that the data meet with a kink, as ABF leaves them where it has no samples."""
    found = np.zeros(values.shape, bool)
    if energy is None or energy.is_radial:
        return found
    for is_level in _high_regions(values, np.inf):
        at = _borders(values, is_level)
        is_kinked = (at.jumps > 0) & (at.steps > _KINK * energy.kT) & (at.steps > _UNSLOWED * at.earlier_steps)
        found |= at.regions_with(is_kinked & at.is_at_the_rim & (at.sizes > 2))
    return found


def _with_single_gaps_bridged(axes: Sequence[Axis], values: Array) -> Array:
    """Fill each gap between two values from the flatter of the two parabolas through them and one more value."""
    bridged = values.copy()
    for place, axis in enumerate(axes):
        line = np.moveaxis(values, place, -1)
        padded = np.pad(line, [(0, 0)] * (line.ndim - 1) + [(2, 2)], constant_values=np.nan)
        points = np.pad(axis.points, 2, constant_values=np.nan)
        (y0, y1, _, y3, y4), (x0, x1, x, x3, x4) = (
            [array[..., start : start + len(axis.points)] for start in range(5)] for array in (padded, points)
        )
        slope = (y3 - y1) / (x3 - x1)
        left, right = (slope - (y1 - y0) / (x1 - x0)) / (x3 - x0), ((y4 - y3) / (x4 - x3) - slope) / (x4 - x1)
        curvature = np.where(left * right < 0, 0, np.sign(np.fmin(left, right)) * np.fmin(abs(left), abs(right)))
        guess = y1 + (x - x1) * (slope + np.nan_to_num(curvature) * (x - x3))
        target = np.moveaxis(bridged, place, -1)
        target[...] = np.where(np.isnan(target), guess, target)
    return bridged


def _nearest_data(values: Array) -> tuple[Array, Array]:
    """For each point, the distance in bins to the nearest one that has a value, and that value."""
    from scipy.ndimage import distance_transform_edt

    distances, nearest = distance_transform_edt(np.isnan(values), return_indices=True)
    return distances, values[tuple(nearest)]


def _steep_rise(values: Array) -> float:
    rises = np.concatenate([abs(np.diff(values, axis=axis)).ravel() for axis in range(values.ndim)])
    return float(np.nanquantile(np.append(rises, 0), 0.9))


def _rising_away_from_the_data(values: Array) -> Array:
    """Fill each empty bin with the nearest value, plus a steep slope times the distance, since it must lie high."""
    if not np.isnan(values).any():
        return values.copy()
    distances, edges = _nearest_data(values)
    return np.asarray(edges + distances * _steep_rise(values))


def _walls(values: Array, kT: float) -> Array:
    """The energy of a wall at each point, as a parabola in the distance from the data."""
    distances, edges = _nearest_data(values)
    heights = (edges - np.nanmin(values)) / kT
    stiffness = _WALL * kT * np.exp(np.minimum(_OFTEN_REACHED - heights, 0))
    return np.asarray(edges + distances * min(_steep_rise(values), _WALL * kT) + stiffness * distances**2)
