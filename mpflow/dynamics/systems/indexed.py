"""What systems of many indexed coordinates share. Their expressions are those of one site, and their sums are loops.

Nothing here takes longer than a few evaluations of those expressions, whatever the `size`.
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
import sympy as sp

from mpflow.dynamics import crowds
from mpflow.dynamics.baths import CHANGES_THE_CLOCK, is_of_the_bath
from mpflow.dynamics.ensembles import LargeReplicas
from mpflow.dynamics.relaxation import Probe
from mpflow.dynamics.smoothness import is_rough, jumps
from mpflow.dynamics.step import Draws, H, State, strength
from mpflow.dynamics.systems.base import Ability, Dynamics, Response
from mpflow.dynamics.systems.few_coordinates import COORDINATE_KEYS
from mpflow.dynamics.tabulated import Visits, gaps_met, visits_in
from mpflow.dynamics.walls import require_a_start_inside
from mpflow.errors import Key, StudyError
from mpflow.study import Study, limits
from mpflow.study.schema import equations_of
from mpflow.symbolic import Array, Expr, Symbol, internal, number
from mpflow.symbolic.indices import SITE, Sites, element

_PILOT_SIZE = 128
_LIKE_THE_WHOLE = 1.5  # the factor within which a smaller system must have the same slowest mode and timestep


class Indexed(Dynamics):
    """A subclass calls `warm_up` with a drift that leads to its typical states, and then `define_responses`."""

    keys = COORDINATE_KEYS | {"period"}
    keeps_unread_coordinates = True

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.given = equations_of(study)
        self.state_size = self.size = self.given.dimension
        self.ensemble = LargeReplicas(self.size)
        self.position, self.walls = sp.Symbol(f"{self.letters[0]}1"), self.given.walls
        assert not isinstance(study.system.period, tuple)  # a list makes a system one of single coordinates
        self.period = study.system.period
        require_a_start_inside(study, [self.position], self.walls)
        timed = (H, internal("decay0_0"), internal("spread0_0"), *map(strength, range(len(self.given.forcings))))
        self.sites = Sites(self.size, frozenset([*self.given.varied, *timed]))
        why = f"needs a `size` of at most {limits.UNROLLED}; use mp2-sliding or nemd"
        self.lacks |= {Ability.TANGENT: why, Ability.GIBBS_CHANGE: "needs a Gibbs measure that the forcing keeps"}
        if study.measure:
            problem = f"is for a `size` of at most {limits.UNROLLED}; give `forcing` and `observables`"
            raise StudyError(problem, ("measure",))

    @abstractmethod
    def parameter_forcing(self, parameter: Symbol, key: Key) -> Expr:
        """The forcing that a change of this parameter amounts to."""

    def stretched(self, observable: Expr, parameter: Symbol, key: Key) -> Expr:
        """What it gains where the parameter's forcing is that of a system in other units."""
        return sp.S.Zero

    def warm_up(self, system: Sequence[tuple[Key, Expr]], drift: Expr, noise: Expr) -> None:
        self.system, self._drift = system, drift
        given = getattr(self.study.initial, self.letters[0])
        self.crowd = crowds.Crowd(self.sites, self.position, drift, noise, self.walls.get(self.position, (None, None)))
        if not self.crowd.settle(np.resize(given, self.size) if given else None):
            raise StudyError("is not finite where the system starts; check its domain, or set `initial`", system[0][0])
        self.typical = {self.position: self.crowd.states}

    def values(self, expression: Expr, **changed: Array) -> Array:
        """At the typical states, [site or 1, member]."""
        return self.sites.evaluate(expression, self.typical | {sp.Symbol(name): x for name, x in changed.items()})

    def is_unmoved_by(self, shift: Array | float, expression: Expr, within: float = 1e-7) -> bool:
        here = self.values(expression)
        there = self.values(expression, **{self.position.name: self.typical[self.position] + shift})
        return bool(np.mean(abs(there - here) <= within * here.std() + 1e-9 * abs(here)) > 0.99)

    def derivative(self, expression: Expr, parameter: Symbol, key: Key) -> Expr:
        values = {symbol: np.array(float(value)) for symbol, value in self.given.varied.items()}
        if any(jumps(part, states, [parameter], values) for part, states in self._samples([expression])):
            problem = f"{parameter} moves a jump here, so the derivative holds a delta function"
            raise StudyError(f"{problem}; smooth the jump, with tanh for example", key)
        return expression.diff(parameter)

    def _samples(self, expressions: Iterable[Expr]) -> list[tuple[Expr, dict[Symbol, Array]]]:
        return [one for expression in expressions for one in crowds.samples(self.sites, expression, self.typical)]

    def jump(self, *expressions: Expr) -> bool:
        return any(jumps(*sample) for sample in self._samples(expressions))

    def bend(self, *expressions: Expr) -> bool:
        return any(is_rough(*sample) for sample in self._samples(expressions))

    def define_responses(self) -> None:
        fix, labelled = self.given.fix, list(self.system)
        self.forcings, self.responses = [], []
        self.observables = list(map(fix, self.given.observables.values()))
        for i, (name, given) in enumerate(self.given.forcings.items()):
            key, is_a_force = ("forcings", name), isinstance(given, tuple)
            self.forcings.append((fix(given[0] if is_a_force else self.parameter_forcing(given, key)),))
            labelled.append((key, self.forcings[-1][0]))
            if not is_a_force and is_of_the_bath(self.given.shifts[given]):
                self.lacks[Ability.IN_TIME] = CHANGES_THE_CLOCK
            for j, (label, f) in enumerate(self.given.observables.items()):
                own = 0 if is_a_force else self.derivative(f, given, ("observables", label))
                if (extra := 0 if is_a_force else fix(own + self.stretched(f, given, key))) != 0:
                    self.observables.append(extra)
                self.responses.append(Response(name, label, ((i, j),), len(self.observables) - 1 if extra else None))
        named = zip(self.given.observables, self.observables, strict=False)
        self._check([*labelled, *((("observables", label), f) for label, f in named)])
        self.offsets = [float(np.float32(self.values(f).mean())) for f in self.observables]
        self.observables = [f - number(offset) for f, offset in zip(self.observables, self.offsets, strict=True)]
        if Ability.WEIGHT not in self.lacks and self.jump(*sum(self.forcings, ())):
            why = "and this one jumps; use mp1-sliding or nemd"
            self.lacks[Ability.SECOND_ORDER_WEIGHT] = f"needs a continuous forcing, {why}"
            self.lacks.setdefault(Ability.CONJUGATE, f"needs the divergence of the forcing, {why}")

    def _check(self, labelled: Sequence[tuple[Key, Expr]]) -> None:
        turns = np.random.default_rng(0).integers(-1, 2, self.typical[self.position].shape)
        for key, expression in labelled:
            if not np.isfinite(self.values(expression)).all():
                raise StudyError("is not finite where the system starts; check its domain, or set `initial`", key)
            if self.period and not self.is_unmoved_by(turns * self.period, expression, within=1e-3):
                problem = f"does not have the period {self.period:.6g}, so it has no steady state on the circle"
                raise StudyError(f"{problem}; change the expression or system.period", key)
            if not self.period and self.slides and not self.is_unmoved_by(self._nudge, expression):
                problem = "has no steady state: it feels a common shift of all coordinates, which nothing confines"
                raise StudyError(f"{problem}; pin the system, or use differences such as q[i+1] - q[i]", key)

    @property
    def _nudge(self) -> float:
        return 0.37 * float(self.period or self.typical[self.position].std())

    @cached_property
    def slides(self) -> bool:
        """Whether a common shift of all coordinates leaves the motion as it is."""
        return not self.walls and all(self.is_unmoved_by(self._nudge, part) for _, part in self.system)

    def _all_expressions(self) -> Expr:
        return sp.Tuple(*(part for _, part in self.system), *self.observables, *sum(self.forcings, ()))

    def beyond_tables(self) -> Expr:
        return self.sites.summed(gaps_met(self._all_expressions())) if self.study.system.tables else sp.S.Zero

    def table_visits(self, state: State) -> list[Visits]:
        return visits_in(self._all_expressions(), lambda argument: self.sites.one_term_each(argument, state))

    def start(self, draws: Draws) -> dict[Symbol, Array]:
        picks = (draws.uniform(1) * self.crowd.states.shape[1]).astype(np.int64)
        state = {self.position: self.crowd.states[:, picks]} | self.other_fields(draws)
        for letter in self.letters:
            if given := getattr(self.study.initial, letter):
                state[sp.Symbol(f"{letter}1")][:] = np.resize(given, self.size)[:, None]
        return state

    def other_fields(self, draws: Draws) -> dict[Symbol, Array]:
        """The start of all but the positions, [site, lane]."""
        return {}

    def root_mean_square(self, vector: Expr) -> float:
        """Of its length, with a component for each site."""
        return math.sqrt(self.size * float((self.values(vector) ** 2).mean()))

    @cached_property
    def _probes(self) -> list[Probe]:
        """Means over the sites, plain and with the longest wave, unless a free common shift would show in them."""
        y, wave = self.position, sp.cos(number(2 * math.pi / self.size) * SITE)
        is_blind = self.slides and all(self.is_unmoved_by(self._nudge, f) for f in self.observables)
        own, name = (y - element(y, SITE + 1), "a difference of neighbours") if is_blind else (y, f"{y.name[0]}[i]")
        if self.period:
            own, name = sp.cos(number(2 * math.pi / self.period) * own + 1), f"the cosine of {name}"
        functions = {f"the longest wave in {name}": wave * own}
        functions[f"the mean of {name}"] = own**2 if is_blind and not self.period else own
        return [Probe(label, self.sites.summed(term) / self.size) for label, term in functions.items()]

    def probes(self) -> Sequence[Probe]:
        return self._probes

    def with_probes(self) -> Self:
        pilot, first = copy.copy(self), len(self.observables)
        centred = (one.expression - number(float(self.values(one.expression).mean())) for one in self._probes)
        pilot.observables, pilot.offsets = [*self.observables, *centred], [*self.offsets, *[0.0] * len(self._probes)]
        added = (Response("", probe.label, ((0, index),)) for index, probe in enumerate(self._probes, first))
        pilot.responses = [*self.responses, *added]
        return pilot

    def pilot_study(self) -> Study:
        """Fewer sites, where that leaves the time scales as they are. The run itself checks the window again."""
        keys = self.study.to_dict()
        if self.size <= 2 * _PILOT_SIZE or any(len(point) > 1 for point in keys.get("initial", {}).values()):
            return self.study
        try:
            small = type(self)(self.study.replace(system=keys["system"] | {"size": _PILOT_SIZE}, scan=None))
        except StudyError:
            return self.study
        is_alike = self.relaxation_time() < _LIKE_THE_WHOLE * small.relaxation_time() + self.safe_timestep()
        return (
            small.study if is_alike and small.safe_timestep() < _LIKE_THE_WHOLE * self.safe_timestep() else self.study
        )
