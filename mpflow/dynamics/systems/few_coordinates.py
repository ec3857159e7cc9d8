"""What all systems of a few coordinates share: users' own forcings and observables, and the checks on them."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from mpflow.dynamics import checks
from mpflow.dynamics.gibbs import FixedDraws
from mpflow.dynamics.step import Draws
from mpflow.dynamics.systems.base import Ability, Dynamics, Response
from mpflow.errors import Key, StudyError
from mpflow.study import Study
from mpflow.study.schema import equations_of
from mpflow.symbolic import Array, Expr, Symbol, coordinates, evaluate, number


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
        self.unconfined: list[checks.Direction] = []

    @abstractmethod
    def scatter(self, draws: Draws) -> dict[Symbol, Array]:
        """The start where the study names none."""

    @abstractmethod
    def parameter_forcing(self, parameter: Symbol, key: Key) -> tuple[Expr, ...]:
        """The forcing that a change of this parameter amounts to."""

    def mobility_observable(self, axis: int) -> tuple[Expr, Expr]:
        """The velocity along an axis, and its own derivative in a unit force along that axis."""
        raise NotImplementedError

    def start(self, draws: Draws) -> dict[Symbol, Array]:
        state = self.scatter(draws)
        for letter in self.letters:
            for symbol, value in zip(
                coordinates(letter, self.dimension), getattr(self.study.initial, letter), strict=False
            ):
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
        if any(checks.jumps(component, self.typical) for forcing in self.forcings for component in forcing):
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
                explicit[name, label] = fix(self.derivative(observable, given, ("observables", label)))
        return forcings, {name: fix(f) for name, f in self.given.observables.items()}, explicit

    def _mobility(self) -> tuple[dict[str, tuple[Expr, ...]], dict[str, Expr], dict[tuple[str, str], Expr]]:
        forcings, observables, explicit = {}, {}, {}
        for axis, unit in enumerate(np.eye(self.dimension)):
            forcing, velocity = f"F{axis + 1}", f"v{axis + 1}"
            forcings[forcing] = tuple(map(number, unit))
            observables[velocity], explicit[forcing, velocity] = self.mobility_observable(axis)
        return forcings, observables, explicit

    def derivative(self, expression: Expr, parameter: Symbol, key: Key) -> Expr:
        values = {symbol: np.array(float(value)) for symbol, value in self.given.varied.items()}
        if checks.jumps(expression, self.typical, [parameter], values):
            problem = f"{parameter} moves a jump in the force or observable, so the derivative holds a delta function"
            raise StudyError(f"{problem}; smooth the jump, with tanh for example", key)
        return expression.diff(parameter)

    def _centred(self, observable: Expr) -> tuple[Expr, float]:
        """A constant term goes exactly. So does a typical value, if it dwarfs the scatter."""
        constant, rest = observable.as_coeff_Add()
        values = evaluate(rest, self.typical)
        low, middle, high = (
            np.quantile(values[np.isfinite(values)], [0.1, 0.5, 0.9]) if np.isfinite(values).any() else (0, 0, 0)
        )
        shift = float(np.float32(middle)) if 10 * (high - low) < abs(middle) < 1e38 else 0.0
        return rest - number(shift), float(constant) + shift
