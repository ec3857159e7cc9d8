"""Metropolis steps of many walkers at once, for starts and typical states."""

from collections.abc import Callable, Iterable

import numpy as np

from mpflow.dynamics.landscape.lengths import Energy, walled
from mpflow.symbolic import Array

Proposal = Callable[[Array], Array]  # from the walkers' points to their trial points; it must be symmetric


def metropolis_step(
    points: Array, levels: Array, trial: Array, trial_levels: Array, slack: Array
) -> tuple[Array, Array]:
    """The points and their energies after one step. `slack` holds exponential random numbers, in kT."""
    with np.errstate(invalid="ignore"):
        is_accepted = walled(trial_levels) - levels < slack
    return np.where(is_accepted, trial, points), np.where(is_accepted, trial_levels, levels)


def metropolis(energy: Energy, points: Array, proposals: Iterable[Proposal], rng: np.random.Generator) -> Array:
    """The points [coordinate, walker] after one step with each proposal, in an energy that is in kT."""
    levels = energy(points)
    for proposal in proposals:
        trial = proposal(points)
        points, levels = metropolis_step(points, levels, trial, energy(trial), rng.exponential(size=len(levels)))
    return points
