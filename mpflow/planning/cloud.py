"""Weighted states to fit control variates on, and others to judge them on, from a short run in NumPy."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import logsumexp

from mpflow.dynamics.scales import walled
from mpflow.dynamics.step import State
from mpflow.dynamics.systems.base import Dynamics
from mpflow.kernels.random import Seeds
from mpflow.symbolic import Array, Expr, Symbol, evaluate

# A fit to the steady state itself leaves a residual that explodes in the tails. A long run does get there, and its
# error bar would rest on a few events. So the fit is to a warmer state, and hotter replicas cover that one's tails.
_WARM = 1.4
_HEATS = np.geomspace(1, 12, 8)  # multiples of the noise's variance
# With no known density to reweight by: the heats, with their weights in the fit and in the judgement.
_BLIND_HEATS = np.array([[1, 1, 1], [1.5, 1, 0.05], [2.2, 0.1, 1e-4], [3.3, 1e-3, 0]])
_FITTED, _JUDGED = 2048, 1024  # replicas
_LOOKS = 6
_MOST_STEPS = 300  # before the first look
_GRID_POINTS, _GRID_DEPTH = (1000, 76), 50  # along each of one axis or two; and the kT that a grid covers
_DIVERGING = 10  # times the distance from the middle within which most states lie


@dataclass(frozen=True)
class Cloud:
    """The first `fitted` states are for the fit. The rest are of other replicas, and weighted to the steady state."""

    states: State
    weights: Array
    fitted: int

    def variance(self, held_back: Array) -> float:
        return float(np.cov(held_back, aweights=self.weights[self.fitted :], ddof=0))

    def mean(self, values: Array) -> float:
        return float(np.average(values[self.fitted :], weights=self.weights[self.fitted :]))


def _run(dynamics: Dynamics, timestep: float, window: float, heats: Array, seed: int) -> State:
    """Each variable as [look, replica]."""
    rng, scheme = np.random.default_rng(seed), dynamics.schemes[0]
    step, state = dynamics.step(scheme, driven=False), dynamics.start(Seeds(rng.bytes(32), np.arange(len(heats))))
    values = dynamics.constants(scheme, timestep) | state
    settling = int(np.clip(window / timestep / 3, 10 * _LOOKS, _MOST_STEPS))
    looks, apart = [], settling // (2 * _LOOKS)
    for index in range(settling + (_LOOKS - 1) * apart + 1):
        values |= {noise: heats**0.5 * rng.standard_normal(len(heats)) for noise in step.noises}
        for stage in step.stages if index else (step.forces, *step.stages):
            values |= {symbol: evaluate(new, values) for symbol, new in stage.updates.items()}
        if index >= settling and (index - settling) % apart == 0:
            looks.append([values[symbol] for symbol in state])
    return dict(zip(state, np.moveaxis(np.array(looks), 1, 0), strict=True))


def _reweighted(energies: Array, rungs: Array, target: Array) -> Array:
    """From the mixture of all heats to the `target` heat. Their free energies follow from their mean energies."""
    energies = energies - energies.min()
    means = [energies[rungs == rung].mean() / heat for rung, heat in enumerate(_HEATS)]
    log_partitions = cumulative_trapezoid(means, np.log(_HEATS), initial=0)
    mixture = logsumexp(-energies / _HEATS[:, None] - log_partitions[:, None], axis=0)
    return np.asarray(np.exp(-energies / target - mixture))


def _on_a_grid(energy: Expr, periods: Mapping[Symbol, float | None], hot: State) -> Cloud:
    """Quadrature has none of the noise that limits a fit to samples. It is judged on the points in between."""
    energies = evaluate(energy, hot)
    reached, points = energies < energies.min() + _GRID_DEPTH, _GRID_POINTS[len(periods) - 1]
    states = {symbol: np.full(2 * points ** len(periods), values[energies.argmin()]) for symbol, values in hot.items()}
    places = np.indices([points] * len(periods)).reshape(len(periods), -1)
    for (symbol, period), place in zip(periods.items(), places, strict=True):
        low, high = (0, period) if period else np.quantile(hot[symbol][reached], [0, 1])
        states[symbol] = low + (high - low) / points * np.append(place + 0.25, place + 0.75)
    energies, is_fitted = walled(evaluate(energy, states)), np.repeat([True, False], places.shape[1])
    kept = energies < energies.min() + _GRID_DEPTH
    weights = np.exp((energies.min() - energies) / np.where(is_fitted, _WARM, 1))
    return Cloud({symbol: values[kept] for symbol, values in states.items()}, weights[kept], int(is_fitted[kept].sum()))


def cloud_of(dynamics: Dynamics, timestep: float, window: float, seed: int) -> Cloud | None:
    """None if many replicas diverge."""
    energy = dynamics.gibbs_energy()
    heats = _BLIND_HEATS[:, 0] if energy is None else _HEATS
    rungs, is_fitted = np.arange(_FITTED + _JUDGED) % len(heats), np.arange(_FITTED + _JUDGED) < _FITTED
    paths = _run(dynamics, timestep / 2, window, heats[rungs], seed)
    points = np.nan_to_num(np.array(list(paths.values())), nan=np.inf, posinf=np.inf, neginf=-np.inf)
    with np.errstate(invalid="ignore"):
        away = abs(points - np.median(points, axis=(1, 2), keepdims=True))
        sound = (away <= _DIVERGING * np.quantile(away, 0.9, axis=(1, 2), keepdims=True)).all(axis=(0, 1))
        sound &= energy is None or np.isfinite(evaluate(energy, paths)).all(axis=0)
    if np.bincount(rungs, sound).min() < len(rungs) / len(heats) / 4:
        return None

    def in_order(values: Array) -> Array:
        every = np.broadcast_to(values, (_LOOKS, len(rungs)))
        return np.append(every[:, sound & is_fitted], every[:, sound & ~is_fitted])

    states = {symbol: in_order(values) for symbol, values in paths.items()}
    rungs, is_fitted = in_order(rungs), in_order(is_fitted)
    if energy is None:
        weights = _BLIND_HEATS[rungs, np.where(is_fitted, 1, 2)]
    elif len(periods := dynamics.control_axes()) <= 2:
        return _on_a_grid(energy, periods, states)
    else:
        weights = _reweighted(evaluate(energy, states), rungs, np.where(is_fitted, _WARM, 1))
    return Cloud(states, weights, int(is_fitted.sum()))
