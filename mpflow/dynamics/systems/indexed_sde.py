"""SDEs of many indexed coordinates, each with a noise of its own: a user's, and overdamped dynamics."""

import math
from collections.abc import Mapping
from types import MappingProxyType

import numpy as np
import sympy as sp

from mpflow.dynamics.equations import Sde, SdeOfASite, Vector
from mpflow.dynamics.fading import FINITE_WEIGHT, NO_WEIGHT, fading_walls
from mpflow.dynamics.step import Step, strength
from mpflow.dynamics.stratonovich import as_ito
from mpflow.dynamics.systems.base import Ability
from mpflow.dynamics.systems.indexed import Indexed
from mpflow.dynamics.systems.indexed_potential import IndexedPotential
from mpflow.dynamics.walls import Wall, reflecting, schemes_between_walls
from mpflow.errors import Key
from mpflow.registry import SCHEMES
from mpflow.study import Study
from mpflow.study.system import LOOPED
from mpflow.symbolic import Array, Expr, Symbol, Where, number
from mpflow.symbolic.indices import whole

_RATE_PER_STEP = 0.3  # of the stiffest site, at which Heun's variance of that mode is 3% off
_WEIGHTS = (Ability.WEIGHT, Ability.SECOND_ORDER_WEIGHT)


class IndexedSde(Indexed):
    """A subclass sets `drift` and `noise`, and ends with `allow_for_roughness`."""

    form = Sde
    default_scheme = "heun"

    drift: Expr
    noise: Expr
    fading: Mapping[Wall, float] = MappingProxyType({})

    def push(self, forcing: int) -> tuple[Expr, Expr]:
        """What a unit of this forcing adds to the drift, and to the noise."""
        return self.forcings[forcing][0], sp.S.Zero

    def equations(self, driven: bool) -> Sde:
        drift, noise = self.drift, self.noise
        for index in range(len(self.forcings) * driven):
            more_drift, more_noise = self.push(index)
            drift, noise = drift + strength(index) * more_drift, noise + strength(index) * more_noise
        return SdeOfASite([self.position], [drift], [[noise]], self.sites)

    @property
    def schemes(self) -> list[str]:
        """An expansion of order 2 would take derivatives in every other site."""
        free = [name for name in super().schemes if SCHEMES[name].order == 1 or SCHEMES[name].looks_ahead]
        return schemes_between_walls(free, bool(self.walls), bool(self.fading))

    def step_of(self, scheme: str, equations: Sde) -> Step:
        return reflecting(super().step_of(scheme, equations), self.walls, equations, self.fading)

    def allow_for_roughness(self) -> None:
        def at(expression: Expr, y: Symbol, place: float) -> Array:
            return self.values(expression, **{y.name: np.full_like(self.typical[y], place)})

        if self.walls:
            self.default_scheme = "euler"
            self.fading = fading_walls(self.equations(driven=False), self.walls, self.typical, at)
        if min(self.fading.values(), default=np.inf) < FINITE_WEIGHT:
            self.lacks |= dict.fromkeys(_WEIGHTS, NO_WEIGHT)
        if self.jump(self.drift, self.noise):
            self.highest_weight = 1
        is_shared = self.noise.has(whole(self.position))  # its double integrals with other sites' noises are left out
        self.is_rough = bool(self.walls) or is_shared or self.bend(self.drift, self.noise, *sum(self.forcings, ()))

    def weighted_forcing(self, forcing: int) -> Vector:
        return [self.push(forcing)[0] / self.noise]

    def weight(self, order: int, scheme: str, forcing: int) -> Expr:
        return self.sites.summed(super().weight(order, scheme, forcing))

    def linear_strength(self, forcing: int, time: float) -> float:
        if not self.lack(Ability.WEIGHT):
            return 1 / (math.sqrt(time) * (self.root_mean_square(self.weighted_forcing(forcing)[0]) or 1.0))
        drift, noise = (float(abs(self.values(part)).mean(axis=1).max()) for part in self.push(forcing))
        return float(self.crowd.states.std()) / (time * drift + math.sqrt(time) * noise or 1.0)


class IndexedIto(IndexedSde):
    name, letters = LOOPED.format("drift"), "y"
    keys = Indexed.keys | {"drift", "diffusion", "calculus"}

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        given = SdeOfASite([self.position], self.given.system["drift"], self.given.system["diffusion"], self.sites)
        (self.given_drift,) = (as_ito(given) if study.system.calculus == "stratonovich" else given).drift
        ((self.given_noise,),) = given.diffusion
        self.drift, self.noise = self.given.fix(self.given_drift), self.given.fix(self.given_noise)
        self.warm_up([(("system", "drift"), self.drift), (("system", "diffusion"), self.noise)], self.drift, self.noise)
        self.bounds = {self.position: 1e30 * float(abs(self.crowd.states).max())}
        self.lacks[Ability.CONJUGATE] = "needs the invariant measure, which is unknown for this SDE; use mp2-sliding"
        self.define_responses()
        silent = (self.values(self.noise) == 0).all(axis=1, keepdims=True)
        for drift, noise in map(self.push, range(len(self.forcings))):
            if noise != 0 or (silent & (self.values(drift) != 0)).any():
                why = "the parameter is in the diffusion" if noise != 0 else "the forcing acts where there is no noise"
                self.lacks |= dict.fromkeys(_WEIGHTS, f"cannot work here: {why}; use `estimators: auto`, or nemd")
        self.allow_for_roughness()

    def parameter_forcing(self, parameter: Symbol, key: Key) -> Expr:
        return self.derivative(self.given_drift, parameter, key)

    def push(self, forcing: int) -> tuple[Expr, Expr]:
        parameter = list(self.given.forcings.values())[forcing]
        if isinstance(parameter, tuple):
            return super().push(forcing)
        slope = self.derivative(self.given_noise, parameter, ("system", "diffusion"))
        return self.forcings[forcing][0], self.given.fix(slope)

    def weighted_forcing(self, forcing: int) -> Vector:
        """A site with no noise is not pushed either."""
        (control,) = super().weighted_forcing(forcing)
        return [Where(self.noise**2, control, 0) if (self.values(self.noise) == 0).any() else control]

    def relaxation_time(self) -> float:
        return 1 / self.crowd.slowest_rate()

    def safe_timestep(self) -> float:
        return _RATE_PER_STEP / (1 + bool(self.walls)) / (self.crowd.fastest_rate() or 1.0)


class IndexedOverdamped(IndexedPotential, IndexedSde):
    name, letters = LOOPED.format("overdamped"), "q"

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.drift, self.noise = self.force / number(self.gamma), number(math.sqrt(2 / (self.beta * self.gamma)))
        self.define_responses()
        self.allow_for_roughness()
        if self.walls:
            self.lacks.setdefault(Ability.CONJUGATE, "would miss the force on the walls; use mp1-sliding or static")

    def parameter_forcing(self, parameter: Symbol, key: Key) -> Expr:
        return (
            self.potential_forcing(parameter, key) + (self.given.shifts[parameter].beta / self.beta or 0) * self.force
        )

    def push(self, forcing: int) -> tuple[Expr, Expr]:
        return self.forcings[forcing][0] / number(self.gamma), sp.S.Zero

    def kinetic_energy(self) -> Expr:
        return sp.S.Zero

    def conjugate(self, forcing: int) -> Expr:
        (force,) = self.forcings[forcing]
        own = number(self.beta) * force * self.force + self.sites.slope(force, self.position)
        return -self.sites.summed(own) / number(self.gamma)

    def relaxation_time(self) -> float:
        return self.gamma / self.crowd.slowest_rate()

    def safe_timestep(self) -> float:
        return _RATE_PER_STEP / (1 + bool(self.walls)) * self.gamma / (self.crowd.fastest_rate() or 1.0)


INDEXED_SDES = (IndexedIto, IndexedOverdamped)
