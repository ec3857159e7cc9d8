"""Points spread like exp(−energy), to start replicas from. The burn-in removes what error is left."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from mpflow.dynamics.scales import Energy, walled
from mpflow.dynamics.step import Draws
from mpflow.symbolic import Array, Expr, Symbol, evaluate, gradient, symbols_in

GENERIC = 0.7318  # a value at which nothing special happens to a typical expression
DEPTH = 30  # kT above the least energy, beyond which a measure has no mass to speak of
_QUANTILES = 2**14
_POPULATION = 2**12
_SWEEPS = 8


def coupled_groups(potential: Expr, positions: Sequence[Symbol]) -> list[list[Symbol]]:
    """The smallest groups of coordinates with no force between groups."""
    groups: list[set[Symbol]] = []
    for q, slope in zip(positions, gradient(potential, positions), strict=True):
        linked = symbols_in([slope]) | {q}
        touching = [group for group in groups if group & linked]
        groups = [group for group in groups if group not in touching] + [linked.union(*touching)]
    return [[q for q in positions if q in group] for group in groups]


def restricted(potential: Expr, group: Sequence[Symbol]) -> Expr:
    """The part of a separable potential that belongs to one group, up to a constant."""
    own = sp.Add(*(term for term in sp.Add.make_args(potential) if term.has(*group)))
    return own.xreplace(dict.fromkeys(symbols_in([own]) - set(group), sp.Float(GENERIC)))


def support(energy: Energy, depth: float, unit: float = 1.0) -> tuple[float, float] | None:
    """The interval where a one-dimensional energy is within `depth` of its least; None if it has no bound."""
    far = unit * np.geomspace(1e-12, 1e9, 8000)
    grid = np.concatenate([-far[::-1], far])
    for zoom in range(4):
        values = walled(energy(grid))
        inside = np.flatnonzero(values <= values.min() + depth)
        if zoom == 0 and (inside[0] == 0 or inside[-1] == len(grid) - 1):
            return None
        grid = np.linspace(grid[max(inside[0] - 1, 0)], grid[min(inside[-1] + 1, len(grid) - 1)], 4000)
    return float(grid[0]), float(grid[-1])


def quantiles(energy: Energy, period: float | None = None, unit: float = 1.0) -> Array:
    """Equally likely points of a one-dimensional measure. One with no bound is cut to [−π, π] units."""
    low, high = (-period / 2, period / 2) if period else support(energy, DEPTH, unit) or (-np.pi * unit, np.pi * unit)
    edges = np.linspace(low, high, 4 * _QUANTILES + 1)
    values = walled(energy((edges[1:] + edges[:-1]) / 2))
    with np.errstate(invalid="ignore"):
        mass = np.concatenate([[0], np.cumsum(np.exp(values.min() - values))])
        return np.asarray(np.interp((np.arange(_QUANTILES) + 0.5) / _QUANTILES, mass / mass[-1], edges))


def _centre(energy: Energy, periods: Array) -> Array:
    """Near a minimum, by searching along one axis after another."""
    point = GENERIC * (1 + np.arange(len(periods)) / 7)
    for axis in np.tile(np.flatnonzero(np.isnan(periods)), 2):

        def along(values: Array, axis: int = axis) -> Array:
            return energy(np.where(np.arange(len(point))[:, None] == axis, values, point[:, None]))

        if interval := support(along, 1.0):
            point[axis] = sum(interval) / 2
    return point


def population(energy: Energy, periods: Array, confined: bool) -> Array:
    """Points [coordinate, member], by cooling a wide cloud: wells get their share however high the barriers."""
    rng = np.random.default_rng(0)
    size, periodic = len(periods), ~np.isnan(periods)[:, None]
    lengths = np.nan_to_num(periods, nan=1.0)[:, None]
    centre, width = (_centre(energy, periods)[:, None], 10.0) if confined else (0.0, 3.0)

    def energies(points: Array) -> tuple[Array, Array]:
        tether = np.where(periodic, 0, ((points - centre) / width) ** 2 / 2).sum(axis=0)
        if confined:  # the tether is let go as the cloud cools
            return tether, walled(energy(points)) - tether
        return np.where(tether < 8 * size, tether, np.inf), walled(energy(points))

    shape = (size, _POPULATION)
    points = np.where(periodic, lengths * (rng.random(shape) - 0.5), centre + width * rng.standard_normal(shape))
    cooled = 0.0
    with np.errstate(all="ignore"):
        for _ in range(150):
            excess = energies(points)[1]
            if not np.isfinite(excess.min()):
                return np.full(shape, np.nan)
            excess = excess - excess.min()
            change = 1 - cooled
            while (weights := np.exp(-change * excess)).sum() ** 2 < 0.5 * np.isfinite(excess).sum() * (
                weights**2
            ).sum():
                change *= 0.7
            cooled += change
            marks = (np.arange(_POPULATION) + 0.5) / _POPULATION
            points = points[:, np.searchsorted(np.cumsum(weights) / weights.sum(), marks)]
            done = cooled > 1 - 1e-12
            level = np.add(*(part * scale for part, scale in zip(energies(points), (1, cooled), strict=True)))
            for _ in range(_SWEEPS * (8 if done else 1)):
                # Differences between members have the measure's own scales, and can hop between wells.
                spans = points[:, rng.permutation(_POPULATION)] - points[:, rng.permutation(_POPULATION)]
                trial = points + rng.choice([1, 1.7 / size**0.5, 0.7 / size**0.5, 0.1 / size**0.5], _POPULATION) * spans
                trial = np.where(periodic, trial - lengths * np.round(trial / lengths), trial)
                tether, rest = energies(trial)
                accept = tether + cooled * rest - level < rng.exponential(size=_POPULATION)
                points, level = np.where(accept, trial, points), np.where(accept, tether + cooled * rest, level)
            if done:
                break
    return points


def as_function(energy: Expr, positions: Sequence[Symbol]) -> Energy:
    return lambda points: evaluate(energy, dict(zip(positions, np.atleast_2d(points), strict=True)))


def _in_units(energy: Energy, lengths: Array) -> Energy:
    return lambda points: energy(lengths * points)


class Gibbs:
    """The positions' Gibbs measure, as a pool of points [coordinate, member] for each group that is coupled."""

    def __init__(self, positions: Sequence[Symbol], pools: list[tuple[list[Symbol], Array]]) -> None:
        self.positions, self.pools = list(positions), pools

    @classmethod
    def of(
        cls, energy: Expr, periods: dict[Symbol, float | None], units: dict[Symbol, float], loose: set[Symbol]
    ) -> "Gibbs":
        pools = []
        for group in coupled_groups(energy, list(periods)):
            function = as_function(restricted(energy, group), group)
            if len(group) == 1:
                pool = quantiles(function, periods[group[0]], units[group[0]])[None]
            else:
                lengths, own = np.array([[units[q]] for q in group]), np.array([periods[q] for q in group], float)
                pool = lengths * population(_in_units(function, lengths), own / lengths[:, 0], loose.isdisjoint(group))
            pools.append((group, pool))
        return cls(list(periods), pools)

    def sample(self, draws: Draws) -> dict[Symbol, Array]:
        """From the odd streams."""
        points: dict[Symbol, Array] = {}
        for group, pool in self.pools:
            picks = (draws.uniform(2 * self.positions.index(group[0]) + 1) * pool.shape[1]).astype(np.int64)
            points |= zip(group, pool[:, picks], strict=True)
        return points


class FixedDraws:
    """The same numbers for every study, for typical states that must not depend on the seed."""

    size = 1024

    def uniform(self, stream: int) -> Array:
        return np.random.default_rng(stream).random(self.size)

    def normal(self, stream: int) -> Array:
        return np.random.default_rng(stream).standard_normal(self.size)
