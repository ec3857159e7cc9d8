"""What all systems of a few coordinates share: users' own forcings and observables, and the checks on them."""

import copy
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import cycle
from typing import Any, Self

import numpy as np
import sympy as sp

from mpflow.dynamics import checks
from mpflow.dynamics.baths import CHANGES_THE_CLOCK, is_of_the_bath
from mpflow.dynamics.controls import Controls, applied
from mpflow.dynamics.gibbs import FixedDraws
from mpflow.dynamics.relaxation import Probe, felt_by, least_period, unchanged
from mpflow.dynamics.smoothness import jumps
from mpflow.dynamics.step import Draws, State
from mpflow.dynamics.systems.base import Ability, Dynamics, Response
from mpflow.dynamics.tabulated import Visits, gaps_met, visits_in
from mpflow.dynamics.walls import require_a_start_inside
from mpflow.errors import Key, StudyError
from mpflow.study import Study
from mpflow.study.schema import equations_of
from mpflow.symbolic import Array, Expr, Symbol, coordinates, evaluate, evaluate_each, number, symbols_in

COORDINATE_KEYS = frozenset({"variables", "size", "bounds", "tables"})


class FewCoordinates(Dynamics):
    """A subclass sets up its equations and its start, then calls `define_responses`."""

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.given = equations_of(study)
        self.dimension = self.given.dimension
        self.positions = coordinates(self.letters[0], self.dimension)
        period = study.system.period
        self.periods = dict(
            zip(self.positions, period if isinstance(period, tuple) else [period] * self.dimension, strict=True)
        )
        self.open_axes = [symbol for symbol, period in self.periods.items() if not period]
        self.walls = self.given.walls
        del self.lacks[Ability.TANGENT]
        require_a_start_inside(study, self.positions, self.walls)
        self.unconfined: list[checks.Direction] = []
        self._starts_scattered = False

    @abstractmethod
    def scatter(self, draws: Draws) -> dict[Symbol, Array]:
        """The start where the study names none."""

    @abstractmethod
    def parameter_forcing(self, parameter: Symbol, key: Key) -> tuple[Expr, ...]:
        """The forcing that a change of this parameter amounts to."""

    @abstractmethod
    def couplings(self) -> dict[Symbol, set[Symbol]]:
        """For each variable, those that its motion depends on."""

    @abstractmethod
    def defining_expressions(self) -> list[Expr]:
        """What the motion depends on."""

    @abstractmethod
    def is_mirror_symmetric(self, mirrored: State) -> bool:
        """Whether the motion is unchanged when these variables change their signs."""

    def mobility_observable(self, axis: int) -> tuple[Expr, Expr]:
        """The velocity along an axis, and its own derivative in a unit force along that axis."""
        raise NotImplementedError

    def stretched(self, observable: Expr, parameter: Symbol, key: Key) -> Expr:
        """What it gains where the parameter's forcing is that of a system in other units."""
        return sp.S.Zero

    def _all_expressions(self) -> Expr:
        parts = (*self.defining_expressions(), *self.given.observables.values(), *sum(self.forcings, ()))
        return self.given.fix(sp.Tuple(*parts))

    def beyond_tables(self) -> Expr:
        return gaps_met(self._all_expressions()) if self.study.system.tables else sp.S.Zero

    def table_visits(self, state: State) -> list[Visits]:
        def values_of(argument: Expr) -> Array:
            is_kept = symbols_in([argument]) <= state.keys()  # a kernel drops what no result can feel
            return evaluate(argument, state) if is_kept else np.array(np.nan)

        return visits_in(self._all_expressions(), values_of)

    def start(self, draws: Draws) -> dict[Symbol, Array]:
        state = self.scatter(draws)
        for letter in self.letters * (not self._starts_scattered):
            for symbol, value in zip(coordinates(letter, self.dimension), cycle(getattr(self.study.initial, letter))):
                state[symbol] = np.full_like(state[symbol], value)
        return state

    def define_responses(self, system: Sequence[tuple[Key, Expr]]) -> None:
        """Sets forcings, observables and responses, and checks them and the `system`'s own expressions."""
        self.typical = self.scatter(FixedDraws())
        checks.require_periodic(system, self.typical, self.periods)
        forcings, observables, explicit = self._mobility() if self.study.measure else self._as_given()
        self.forcings = list(forcings.values())
        channels = list(observables.values())
        self.responses = []
        for i, forcing in enumerate(forcings):
            for j, observable in enumerate(observables):
                extra = explicit.get((forcing, observable), sp.S.Zero)
                if extra != 0 and extra not in channels:
                    channels.append(extra)
                self.responses.append(
                    Response(forcing, observable, ((i, j),), channels.index(extra) if extra != 0 else None)
                )

        labelled = list(self._labelled(forcings, observables))
        checks.require_finite(labelled, self.start(FixedDraws()))
        checks.require_periodic(labelled, self.typical, self.periods)
        checks.require_steady_state(labelled, self.typical, self.unconfined)
        self.observables, self.offsets = map(list, zip(*map(self._centred, channels), strict=True))
        if Ability.WEIGHT not in self.lacks and any(
            jumps(component, self.typical) for forcing in self.forcings for component in forcing
        ):
            why = "needs a continuous forcing, and this one jumps; use mp1-sliding or nemd"
            self.lacks[Ability.SECOND_ORDER_WEIGHT] = why

    def _labelled(
        self, forcings: dict[str, tuple[Expr, ...]], observables: dict[str, Expr]
    ) -> Iterator[tuple[Key, Expr]]:
        for name, forcing in forcings.items():
            yield from ((("forcings", name), component) for component in forcing)
        yield from ((("observables", name), observable) for name, observable in observables.items())

    def _as_given(self) -> tuple[dict[str, tuple[Expr, ...]], dict[str, Expr], dict[tuple[str, str], Expr]]:
        fix = self.given.fix
        forcings, explicit = {}, {}
        for name, given in self.given.forcings.items():
            if isinstance(given, tuple):
                forcings[name] = tuple(map(fix, given))
                continue
            forcings[name] = tuple(map(fix, self.parameter_forcing(given, ("forcings", name))))
            for label, observable in self.given.observables.items():
                own = self.derivative(observable, given, ("observables", label))
                explicit[name, label] = fix(own + self.stretched(observable, given, ("forcings", name)))
            if is_of_the_bath(self.given.shifts[given]):
                self.lacks[Ability.IN_TIME] = CHANGES_THE_CLOCK
        return forcings, {name: fix(f) for name, f in self.given.observables.items()}, explicit

    def _mobility(self) -> tuple[dict[str, tuple[Expr, ...]], dict[str, Expr], dict[tuple[str, str], Expr]]:
        forcings, observables, explicit = {}, {}, {}
        for axis, unit in enumerate(np.eye(self.dimension)):
            forcing, velocity = f"F{axis + 1}", f"v{axis + 1}"
            forcings[forcing] = tuple(map(number, unit))
            observables[velocity], explicit[forcing, velocity] = self.mobility_observable(axis)
        return forcings, observables, explicit

    def derivative(self, expression: Expr, parameter: Symbol, key: Key) -> Expr:
        if self.moves_a_jump(expression, parameter):
            problem = f"{parameter} moves a jump here, so the derivative holds a delta function"
            raise StudyError(f"{problem}; smooth the jump, with tanh for example", key)
        return expression.diff(parameter)

    def moves_a_jump(self, expression: Expr, parameter: Symbol) -> bool:
        values = {symbol: np.array(float(value)) for symbol, value in self.given.varied.items()}
        return jumps(expression, self.typical, [parameter], values)

    def _centred(self, observable: Expr) -> tuple[Expr, float]:
        """A constant term goes exactly. So does a typical value, if it dwarfs the scatter."""
        constant, rest = observable.as_coeff_Add()
        values = evaluate(rest, self.typical)
        low, middle, high = (
            np.quantile(values[np.isfinite(values)], [0.1, 0.5, 0.9]) if np.isfinite(values).any() else (0, 0, 0)
        )
        shift = float(np.float32(middle)) if 10 * (high - low) < abs(middle) < 1e38 else 0.0
        return rest - number(shift), float(constant) + shift

    @cached_property
    def felt(self) -> list[Symbol]:
        """The positions that an observable can feel."""
        live = felt_by(self.observables, self.couplings())
        return [symbol for symbol in self.positions if symbol in live]

    @cached_property
    def least_periods(self) -> dict[Symbol, float]:
        """Of the felt positions that are periodic."""
        parts = [*self.defining_expressions(), *self.observables]
        return {q: least_period(parts, self.typical, q, period) for q in self.felt if (period := self.periods[q])}

    def slow_function(self, symbol: Symbol) -> Expr:
        """A position, or its square where a mirror leaves the motion and every observable as they are."""
        for axes in ([symbol], self.positions):
            if any(low is None or low != -(high or np.nan) for low, high in filter(None, map(self.walls.get, axes))):
                continue
            names = {f"{letter}{self.positions.index(axis) + 1}" for axis in axes for letter in self.letters}
            mirrored = {variable: -values for variable, values in self.typical.items() if variable.name in names}
            if unchanged(self.observables, self.typical, mirrored) and self.is_mirror_symmetric(mirrored):
                return symbol**2
        return symbol

    @cached_property
    def _probes(self) -> list[Probe]:
        loose = {symbol for direction in self.unconfined for symbol in direction}
        functions = {
            f"{wave.__name__} {symbol}": wave(number(2 * np.pi / period) * symbol)
            for symbol, period in self.least_periods.items()
            for wave in (sp.cos, sp.sin)
        }
        functions |= {str(q): self.slow_function(q) for q in self.felt if not self.periods[q] and q not in loose}
        return [Probe(label, function, self.known_variance(function)) for label, function in functions.items()]

    def known_variance(self, function: Expr) -> float:
        """In the steady state, where the replicas' start may keep them from it; else 0."""
        return 0.0

    def probes(self) -> Sequence[Probe]:
        return self._probes

    def with_probes(self) -> Dynamics:
        """It starts from all wells, since replicas that share one would never show the others."""
        pilot, first = copy.copy(self), len(self.observables)
        pilot.observables = [*self.observables, *(probe.bounded(self.typical) for probe in self._probes)]
        pilot.offsets = [*self.offsets, *[0.0] * len(self._probes)]
        added = (Response("", probe.label, ((0, index),)) for index, probe in enumerate(self._probes, first))
        pilot.responses, pilot._starts_scattered = [*self.responses, *added], True
        return pilot

    def lack(self, ability: Ability) -> str | None:
        return self._why_no_tangent if ability is Ability.TANGENT else super().lack(ability)

    @cached_property
    def _why_no_tangent(self) -> str | None:
        if why := self.lacks.get(Ability.TANGENT) or self.lacks.get(Ability.DRIVING):
            return why
        if any(jumps(part, self.typical) for part in (*self.observables, *(part for part, _ in self.generator()))):
            return "needs continuous forces and observables, and one of these jumps; use mp2-sliding or nemd"
        return None

    def control_axes(self) -> dict[Symbol, float | None]:
        """⟨𝓛Φ⟩ = 0 fails for a polynomial that has no mean, at a wall, and across a rim that replicas leave by."""
        loose = {symbol for direction in self.unconfined for symbol in direction}
        live = felt_by(self.observables, self.couplings()) - loose
        growing = [*self.observables, *(symbol for symbol in self.open_axes if symbol in live)]
        if self.can_escape or self.walls or Ability.DRIVING in self.lacks:
            return {}
        if any(np.isfinite(self.tail_of(f)) for f in growing):
            return {}
        return {symbol: self.least_periods.get(symbol) for symbol in self.typical if symbol in live}

    def tuned(self, tuning: dict[str, Any]) -> Self:
        self.probes()  # those of the study's own observables, which the copy then keeps
        tuned = super().tuned(tuning)
        tuned.take_up_sampler()
        if "controls" in tuning:
            tuned._add_controls(Controls.from_plain(tuning["controls"]))
        return tuned

    def take_up_sampler(self) -> None:
        """Changes the motion as `tuning` says."""

    def _add_controls(self, controls: Controls) -> None:
        """Each f becomes f + 𝓛Φ, and 𝓛′Φ + 𝓛Ψ joins the mean that is added to its response."""
        plain, offsets, generator = self.observables, self.offsets, self.generator()
        firsts = zip(plain, controls.first, strict=False)
        self.observables = [f + applied(controls.features, (generator, first)) for f, first in firsts]
        self.offsets, responses = offsets[: len(self.observables)], []
        for response, second in zip(self.responses, controls.second, strict=True):
            (forcing, observable), own = response.pairs[0], response.explicit
            parts = (self.perturbation(forcing), controls.first[observable]), (generator, second)
            responses.append(replace(response, explicit=len(self.observables)))
            self.observables.append(applied(controls.features, *parts) + (0 if own is None else plain[own]))
            self.offsets.append(0.0 if own is None else offsets[own])
        self.responses = responses

    def tail_index(self, observable: int) -> float:
        return math.inf if "controls" in self.tuning else self.tail_of(self.observables[observable])

    def tail_of(self, function: Expr) -> float:
        """The α with P(|function| > x) ~ x^−α, where the equations show one."""
        return math.inf

    def root_mean_square(self, vector: Sequence[Expr]) -> float:
        """Over the typical states, but for the largest hundredth, which may sit on a singularity."""
        squares = np.sort(np.nan_to_num(sum(values**2 for values in evaluate_each(vector, self.typical))))
        return float(np.sqrt(squares[: -len(squares) // 100].mean() or squares.mean()))

    def distance_of_the_start(self) -> float:
        """How many standard deviations `initial` is from the typical states."""
        start = self.start(FixedDraws())
        gaps = [
            abs(np.median(start[key]) - np.median(x)) / x.std()
            for key, x in self.typical.items()
            if x.std() and not self.periods.get(key)
        ]
        return float(max(gaps, default=0))
