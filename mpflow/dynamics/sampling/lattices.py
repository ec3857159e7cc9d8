"""Typical states of a lattice from a few Euler steps, which take no longer than a few evaluations of its drift."""

from dataclasses import replace

import numpy as np

from mpflow.dynamics.equations import Sde
from mpflow.dynamics.landscape.rates import fastest_rate_of_a_lattice
from mpflow.dynamics.sampling.integrator import has_finite_coefficients, warmed_up
from mpflow.dynamics.sampling.starts import given_point
from mpflow.dynamics.spaces.base import Space
from mpflow.dynamics.spaces.lattice import Lattice
from mpflow.dynamics.spaces.walls import a_point_inside, mirrored_inside
from mpflow.dynamics.step import State
from mpflow.errors import Key, StudyError
from mpflow.study import Study
from mpflow.symbolic import Array, Expr
from mpflow.symbolic.indices import terms_in

MOST_SITES_SEARCHED = 32  # beyond which a search for wells over all coordinates at once proves little, and is slow
_MOST_TERMS_PROBED = 1e5  # in an expression that is evaluated along lines of hundreds of points
_NUMBERS = 2**14  # in all members together
_MEMBERS = (2, 64)
_STEPS, _FEWEST_STEPS = 400, 30
_WORK = 2e8  # terms of sums in all steps, which nested sums would pass
_TERMS_IN_A_STEP = 2e5  # beyond which sums within sums are estimated from some of their terms
_RATE_PER_STEP = 0.1
_TIMES = 10.0 ** np.arange(-30, 31)


def is_too_costly_to_probe(space: Space, expression: Expr) -> bool:
    """Whether an expression has so many terms that checks along lines would take minutes."""
    return isinstance(space, Lattice) and terms_in(space.sites, expression) > _MOST_TERMS_PROBED


def is_warmed_up_with_thinned_sums(space: Space, drift: Expr) -> bool:
    """Whether the drift has sums within sums that are too long for the steps of the warm-up."""
    return isinstance(space, Lattice) and terms_in(space.sites, drift) > max(_TERMS_IN_A_STEP, 4 * space.count**2)


def warm_up_ensemble(sde: Sde, study: Study, key: Key) -> Array:
    """Points [site, member] that have left the start. The drift of the study has the `key`, for errors."""
    assert isinstance(sde.space, Lattice)
    size, work = sde.space.count, max(terms_in(sde.space.sites, sde.drift[0]), sde.space.count)
    members = int(np.clip(_NUMBERS * 8 // (work + 7 * size), *_MEMBERS))
    sde, (y,), rng = _with_thinned_sums(sde, sde.space), sde.state, np.random.default_rng([2, 1])
    if (start := _sound_start(sde, given_point(sde.space, study))) is None:
        raise StudyError("is not finite where the system starts; check its domain, or set `initial`", key)
    timestep = 1e-3 * _time_to_feel_the_drift(sde, start, rng)

    def timestep_at(step: int, states: State) -> float:
        nonlocal timestep
        if step % 10 == 9:
            timestep = min(4 * timestep, _RATE_PER_STEP / (fastest_rate_of_a_lattice(sde, states[y]) or 1e-300))
        return timestep

    steps = int(np.clip(_WORK / (work * members), _FEWEST_STEPS, _STEPS))
    return warmed_up(sde, {y: np.repeat(start, members, axis=1)}, steps, timestep_at, rng)[y]


def _with_thinned_sums(sde: Sde, space: Lattice) -> Sde:
    sites = space.sites
    if is_warmed_up_with_thinned_sums(space, sde.drift[0]):
        while terms_in(sites, sde.drift[0]) > _TERMS_IN_A_STEP and (sites.most_terms or sites.size) > 16:
            sites = replace(sites, most_terms=(sites.most_terms or sites.size) // 2)
    return replace(sde, space=replace(space, sites=sites))


def _sound_start(sde: Sde, given: Array | None) -> Array | None:
    """The point [site, 1] that the study gives, or else all 0 or all 1, if the equations have a value there."""
    (y,), noise = sde.state, sde.diffusion[0][0]
    if given is not None:
        return given[:, None] if has_finite_coefficients(sde, {y: given[:, None]}).all() else None
    for value in (0.0, 1.0):
        point = np.full((sde.space.count, 1), a_point_inside(sde.space.walls.get(y, (None, None)), value))
        if has_finite_coefficients(sde, {y: point}).all() and sde.space.evaluate(noise, {y: point}).any():
            return point
    return None


def _time_to_feel_the_drift(sde: Sde, start: Array, rng: np.random.Generator) -> float:
    """The least power of ten in which the drift changes by as much as it moves the start, or a wall is met."""
    (y,), (drift,), ((noise,),) = sde.state, sde.drift, sde.diffusion
    with np.errstate(all="ignore"):
        flow = sde.space.evaluate(drift, {y: start})
        kicks = sde.space.evaluate(noise, {y: start}) * rng.standard_normal(start.shape)
        moves = _TIMES * flow + _TIMES**0.5 * kicks
        changes = abs(sde.space.evaluate(drift, {y: start + moves}) - flow).max(axis=0)
        meets_a_wall = (mirrored_inside(start + moves, sde.space.walls.get(y, (None, None))) != start + moves).any(0)
        is_felt = ~(changes * _TIMES < abs(moves).max(axis=0)) | meets_a_wall
    return float(_TIMES[np.argmax(is_felt)]) if is_felt.any() else 1.0
