"""Typical states of many indexed coordinates, and the rates that show there, from a few Euler steps in NumPy."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import sympy as sp

from mpflow.dynamics.gibbs import FixedDraws
from mpflow.dynamics.walls import a_point_inside, folded
from mpflow.study.system import Walls
from mpflow.symbolic import Array, Expr, Symbol, symbols_in
from mpflow.symbolic.indices import Element, Sites, Total, field_of, rebuilt, terms_in

_NUMBERS = 2**14  # in all members together
_MEMBERS = (2, 64)
_STEPS, _FEWEST_STEPS = 400, 30
_WORK = 2e8  # terms of sums in all steps, which nested sums would pass
_TERMS_IN_A_STEP = 2e5  # beyond which the warm-up estimates the sums of the drift from some of their terms
_TRIALS = 6  # patterns of signs, of which the worst is close to a row's sum of absolute slopes
_RATE_PER_STEP = 0.1
_TIMES = 10.0 ** np.arange(-30, 31)


@dataclass
class Crowd:
    """Members of dy = drift dt + noise dW, as `states` [site, member]."""

    sites: Sites
    symbol: Symbol
    drift: Expr
    noise: Expr
    ends: Walls
    states: Array = field(init=False)

    def _at(self, expression: Expr, states: Array) -> Array:
        return self.sites.evaluate(expression, {self.symbol: states})

    def _is_sound(self, states: Array) -> Array:
        return np.asarray(np.isfinite(states + self._at(self.drift, states) + self._at(self.noise, states)).all(axis=0))

    def settle(self, start: Array | None) -> bool:
        """Bring the members to typical states. It is False if the equations have no value at the start."""
        sites = self.sites
        while terms_in(sites, self.drift) > _TERMS_IN_A_STEP and (sites.most_terms or sites.size) > 16:
            sites = replace(sites, most_terms=(sites.most_terms or sites.size) // 2)
        rough = replace(self, sites=sites)
        if not rough._take_steps(start, max(terms_in(self.sites, self.drift), sites.size)):
            return False
        self.states = rough.states
        return True

    def _take_steps(self, start: Array | None, work: int) -> bool:
        """`work` is the number of terms in the whole drift, which later checks evaluate for each member."""
        size, rng = self.sites.size, np.random.default_rng([2, 1])
        members = int(np.clip(_NUMBERS * 8 // (work + 7 * size), *_MEMBERS))
        guesses = [np.full(size, a_point_inside(self.ends, x)) for x in (0.0, 1.0)] if start is None else [start]
        sound = (y for y in guesses if self._is_sound(y[:, None]).all() and self._at(self.noise, y[:, None]).any())
        if (first := next(sound, start)) is None or not self._is_sound(first[:, None]).all():
            return False
        self.states = np.repeat(first[:, None], members, axis=1)
        with np.errstate(all="ignore"):
            timestep = 1e-3 * self._time_to_feel_the_drift(rng)
            drift, noise = self._at(self.drift, self.states), self._at(self.noise, self.states)
            for step in range(int(np.clip(_WORK / (work * members), _FEWEST_STEPS, _STEPS))):
                if step % 10 == 9:
                    timestep = min(4 * timestep, _RATE_PER_STEP / (self.fastest_rate() or 1e-300))
                kicks = timestep**0.5 * noise * rng.standard_normal(self.states.shape)
                moved = folded(self.states + timestep * drift + kicks, self.ends)
                new_drift, new_noise = self._at(self.drift, moved), self._at(self.noise, moved)
                is_sound = np.isfinite(moved + new_drift + new_noise).all(axis=0)
                self.states = np.where(is_sound, moved, self.states)
                drift, noise = np.where(is_sound, new_drift, drift), np.where(is_sound, new_noise, noise)
        return True

    def _time_to_feel_the_drift(self, rng: np.random.Generator) -> float:
        start = self.states[:, :1]
        drift, kicks = self._at(self.drift, start), self._at(self.noise, start) * rng.standard_normal(start.shape)
        moves = _TIMES * drift + _TIMES**0.5 * kicks
        changes = abs(self._at(self.drift, start + moves) - drift).max(axis=0)
        felt = ~(changes * _TIMES < abs(moves).max(axis=0)) | (folded(start + moves, self.ends) != start + moves).any(
            axis=0
        )
        return float(_TIMES[np.argmax(felt)]) if felt.any() else 1.0

    def slopes(self, expression: Expr, direction: Array) -> Array:
        """Of an expression for each site, along a direction [site, 1]."""
        nudge = 1e-5 * (float(self.states.std()) or 1.0)
        there = self._at(expression, self.states + nudge * direction)
        return np.asarray(np.nan_to_num((there - self._at(expression, self.states)) / nudge, nan=0, posinf=0, neginf=0))

    def fastest_rate(self) -> float:
        """Of the stiffest site, in the mean over the members, with that of a multiplicative noise or of two walls."""
        signs = np.random.default_rng([2, 2]).choice([-1.0, 1.0], (_TRIALS, self.sites.size, 1))
        signs[0], signs[1, ::2], signs[1, 1::2] = 1, 1, -1
        rates = np.max([abs(self.slopes(self.drift, one)) for one in signs], axis=0)
        rates = rates + self.slopes(self.noise, signs[0]) ** 2
        if self.ends != (None, None):
            rates = rates + np.median(self._at(self.noise, self.states) ** 2) / (2 * self.states.var() or np.inf)
        # A few members cannot tell a stiff site from a passing state.
        return float(np.quantile(rates.mean(axis=1), 1 if rates.shape[1] > 16 else 0.99))

    def slowest_rate(self) -> float:
        """Of a common shift and of the longest wave, unless they are free. Infinite if both are."""
        angles = 2 * np.pi * np.arange(self.sites.size)[:, None] / self.sites.size
        rates = []
        for mode in (np.ones_like(angles), np.cos(angles)):
            along = (mode * self.slopes(self.drift, mode)).mean(axis=0) / (mode**2).mean()
            rates.append(float(np.sqrt((along**2).mean())))
        return min((rate for rate in rates if rate > 1e-8 * self.fastest_rate()), default=np.inf)


def samples(
    sites: Sites, expression: Expr, typical: Mapping[Symbol, Array]
) -> Iterator[tuple[Expr, dict[Symbol, Array]]]:
    """It at a few sites, with one term of each sum, as a plain expression with typical values of its symbols."""

    def plain(node: Expr) -> Expr | None:
        if isinstance(node, Total):
            body, index, first, count = node.args
            return rebuilt(body.xreplace({index: first + count // 3}), plain)
        return sp.Symbol(f"#{field_of(node)} {sites.wrapped(node.args[1])}") if isinstance(node, Element) else None

    for one in {
        rebuilt(sites.at(expression, sp.Integer(site)), plain): None for site in (1, sites.size // 2, sites.size)
    }:
        rng, fields = np.random.default_rng([2, 3]), {f"#{key}": values.ravel() for key, values in typical.items()}
        held = sorted((symbol for symbol in symbols_in([one]) if symbol.name.split()[0] in fields), key=str)
        yield one, {symbol: rng.choice(fields[symbol.name.split()[0]], FixedDraws.size) for symbol in held}
