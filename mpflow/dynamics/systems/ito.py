"""A user's own SDE: dy = (b + ηF) dt + σ(y) dW. Its steady state need not be known."""

from functools import partial

import numpy as np

from mpflow.dynamics import attractors, checks, scales
from mpflow.dynamics.equations import Matrix, Sde, Vector
from mpflow.dynamics.fading import FINITE_WEIGHT, NO_WEIGHT, fading_walls
from mpflow.dynamics.gibbs import FixedDraws
from mpflow.dynamics.relaxation import slowest_time, unchanged
from mpflow.dynamics.step import Draws, State
from mpflow.dynamics.stratonovich import as_ito
from mpflow.dynamics.systems.base import Ability
from mpflow.dynamics.systems.few_coordinates import COORDINATE_KEYS
from mpflow.dynamics.systems.sde import RELAXATION_PER_STEP, SdeSystem
from mpflow.dynamics.tails import tail_index
from mpflow.dynamics.walls import a_point_inside, each_wall, folded
from mpflow.errors import Key
from mpflow.study import Study
from mpflow.symbolic import Array, Expr, Symbol, dot, evaluate, evaluate_each, gradient, symbols_in

_WARM_UP_STEPS = 300
_DIVERGED = 1e30  # times a coordinate's typical size: even a heavy tail does not get there
_ELSEWHERE = 8  # one replica in this many starts at the other stable states


class Ito(SdeSystem):
    name, letters = "drift", "y"
    keys = frozenset({"drift", "diffusion", "period", "calculus"}) | COORDINATE_KEYS

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        given, fix = self.given.system, self.given.fix
        written = Sde(self.positions, given["drift"], given["diffusion"])
        self.given_drift = (as_ito(written) if study.system.calculus == "stratonovich" else written).drift
        self.drift = [fix(entry) for entry in self.given_drift]
        self.diffusion = [[fix(entry) for entry in row] for row in given["diffusion"]]
        noisy = (column for column in zip(*self.diffusion, strict=True) if symbols_in(column))
        self.jacobians = [[gradient(entry, self.positions) for entry in vector] for vector in (self.drift, *noisy)]
        system: list[tuple[Key, Expr]] = [(("system", "drift", i), entry) for i, entry in enumerate(self.drift)]
        system += [(("system", "diffusion", i), entry) for i, row in enumerate(self.diffusion) for entry in row]
        system = [(key, entry) for key, entry in system if entry != 0]
        felt = symbols_in(entry for _, entry in system)
        self._time_unit = 1.0
        self.cloud = self._in_all_basins(self._warm_up(system))
        self.typical = dict(zip(self.positions, self.cloud, strict=True))
        sizes = {y: scales.unit_of(float(np.median(abs(values)))) for y, values in self.typical.items()}
        self.unconfined = [{y: sign * sizes[y]} for y in self.open_axes if y not in felt for sign in (1.0, -1.0)]
        self.unconfined = [way for way in self.unconfined if not self._is_held(way)]
        self.bounds = {y: _DIVERGED * size for y, size in sizes.items()}
        self.define_responses(system)
        self.lacks[Ability.CONJUGATE] = "needs the invariant measure, which is unknown for this SDE; use mp2-sliding"
        self.allow_for_kinks_and_jumps()
        if why := self._why_no_weight():
            lost = (Ability.WEIGHT, Ability.SECOND_ORDER_WEIGHT, Ability.CONJUGATE)
            self.lacks |= dict.fromkeys(lost, f"cannot work here: {why}; use `estimators: auto`, tangent or nemd")
        self._allow_for_fading_noise()

    def _is_held(self, direction: checks.Direction) -> bool:
        """By a wall ahead, or by a drift toward a wall behind."""
        ((y, way),) = direction.items()
        sides = [wall.inward * way for wall in each_wall(self.walls) if wall.coordinate == y]
        drift = evaluate(self.drift[self.positions.index(y)], self.typical).mean()
        return bool(sides) and (min(sides) < 0 or drift * way < 0)

    def _allow_for_fading_noise(self) -> None:
        def at(expression: Expr, y: Symbol, place: float) -> Array:
            return evaluate(expression, self.typical | {y: place})

        self.fading = fading_walls(self.equations(driven=False), self.walls, self.typical, at)
        if self.fading:
            self.default_scheme = "euler"
        if min(self.fading.values(), default=np.inf) < FINITE_WEIGHT:
            self.lacks |= dict.fromkeys((Ability.WEIGHT, Ability.SECOND_ORDER_WEIGHT, Ability.TANGENT), NO_WEIGHT)

    def _warm_up(self, system: list[tuple[Key, Expr]]) -> Array:
        """A cloud of states [coordinate, member] after some careful Euler steps, to start from and to check on."""
        origin = np.zeros(self.dimension)
        given = [np.resize(self.study.initial.y, self.dimension)] if self.study.initial.y else []
        for point in given or (self._inside(guess()) for guess in (origin.copy, self._unit_point)):
            cloud = np.repeat(np.array(point)[:, None], FixedDraws.size, axis=1)
            self.typical = dict(zip(self.positions, cloud, strict=True))
            noise = self.values(self.diffusion)[0]
            if (
                np.isfinite(self.values([self.drift])).all()
                and np.isfinite(self._rates()).all()
                and noise.any(axis=0).all()
            ):
                break
        checks.require_finite(system, self.typical)
        rng = np.random.default_rng(0)
        self._time_unit = scales.unit_of(self._time_to_feel_the_drift(cloud[:, :1]))
        timestep = 1e-3 * self._time_unit
        with np.errstate(all="ignore"):
            for step in range(_WARM_UP_STEPS):
                if step % 10 == 0:
                    timestep = min(4 * timestep, self.safe_timestep() / 2)
                noise = self.values(self.diffusion)
                kicks = np.einsum("mij,jm->im", noise, rng.standard_normal((noise.shape[2], len(noise))))
                moved = cloud + timestep * self.values([self.drift])[:, 0].T + timestep**0.5 * kicks
                for y, ends in self.walls.items():
                    moved[self.positions.index(y)] = folded(moved[self.positions.index(y)], ends)
                there = dict(zip(self.positions, moved, strict=True))
                sound = np.isfinite(evaluate_each({entry for _, entry in system}, there)).all(axis=0)
                cloud = np.where(sound & (abs(moved) < 1e100).all(axis=0), moved, cloud)
                self.typical = dict(zip(self.positions, cloud, strict=True))
        return cloud

    def _inside(self, point: Array) -> Array:
        return np.array(
            [a_point_inside(self.walls.get(y, (None, None)), x) for y, x in zip(self.positions, point, strict=True)]
        )

    def _unit_point(self) -> Array:
        """A start for an equation that is singular or still at 0: 1, in the unit where each drift turns back."""
        turns = []
        for axis, row in enumerate(np.eye(self.dimension)):
            inward = self.values([[self.drift[axis]]], np.where(row[:, None], scales.DISTANCES, 1.0))[:, 0, 0] < 0
            turns.append(scales.DISTANCES[np.argmax(inward)] if inward.any() and not inward[0] else 1.0)
        return np.array([scales.unit_of(turn) for turn in turns])

    def _time_to_feel_the_drift(self, start: Array) -> float:
        """The least time t at which the rates reach 1/t, where the start's own drift and noise lead in that time."""
        times, rng = scales.DISTANCES[::8], np.random.default_rng(0)
        noise = self.values(self.diffusion, start)[0]
        kicks = noise @ rng.standard_normal((noise.shape[1], len(times)))
        with np.errstate(all="ignore"):
            felt = (
                self._rates(start + times * self.values([self.drift], start)[:, 0].T + times**0.5 * kicks) * times > 1
            )
        return float(times[np.argmax(felt)]) if felt.any() else 1.0

    def _in_all_basins(self, cloud: Array) -> Array:
        """Replicas that all start in one basin would agree with each other, and never show that there are more."""
        if self.dimension <= attractors.MOST_COORDINATES and not any(self.periods.values()) and cloud.std(axis=1).all():
            fields = (partial(self.values, rows) for rows in ([self.drift], self.jacobians[0], self.diffusion))
            others = attractors.other_attractors(cloud, *fields)
            if (others := others[:, [np.array_equal(self._inside(one), one) for one in others.T]]).size:
                cloud[:, ::_ELSEWHERE] = others[:, np.arange(cloud.shape[1] // _ELSEWHERE) % others.shape[1]]
        return cloud

    def is_mirror_symmetric(self, mirrored: State) -> bool:
        signs = [-1 if y in mirrored else 1 for y in self.positions]
        rows = list(zip(signs, self.drift, self.diffusion, strict=True))
        return all(unchanged([b], self.typical, mirrored, sign) for sign, b, _ in rows) and all(
            unchanged([dot(row, other)], self.typical, mirrored, sign * its_sign)
            for sign, _, row in rows
            for its_sign, _, other in rows
            if dot(row, other) != 0
        )

    def relaxation_time(self) -> float:
        """Of the linearised drift. Diffusion over a period counts as a decay too."""
        axes = [self.positions.index(y) for y in self.felt]
        slopes = self.values(self.jacobians[0])[np.ix_(range(self.cloud.shape[1]), axes, axes)]
        for row, y in enumerate(self.felt):
            if period := self.least_periods.get(y):
                slopes[:, row, row] -= (2 * np.pi / period * self.root_mean_square(self.diffusion[axes[row]])) ** 2 / 2
        widths = np.array([self.typical[y].std() or 1.0 for y in self.felt])
        return slowest_time(slopes * widths / widths[:, None])

    def tail_of(self, function: Expr) -> float:
        rows = zip(self.positions, self.drift, self.diffusion, strict=True)
        axes = (
            (y, b, dot(row, row)) for y, b, row in rows if not self.periods[y] and None in self.walls.get(y, [None])
        )
        return tail_index(function, self.typical, axes)

    def _rates(self, points: Array | None = None) -> Array:
        """At each point or typical state: the drift's fastest rate, plus that of the multiplicative noise."""
        with np.errstate(all="ignore"):
            sizes = [
                abs(matrix).sum(axis=2).max(axis=1) for matrix in (self.values(rows, points) for rows in self.jacobians)
            ]
            return np.asarray(sizes[0] + sum(size**2 for size in sizes[1:]) + self._rate_at_walls(points))

    def _rate_at_walls(self, points: Array | None) -> Array | float:
        """Of diffusion across the room between two walls, or across the layer that a drift presses against one."""
        rates: Array | float = 0.0
        for y, (low, high) in self.walls.items():
            row = self.positions.index(y)
            drift, noise = self.values([[self.drift[row], dot(self.diffusion[row], self.diffusion[row])]], points).T[
                :, 0
            ]
            if low is not None and high is not None:
                rates = rates + (np.pi / (high - low)) ** 2 * noise / 2
            pressing = (drift < 0) & (low is not None) | (drift > 0) & (high is not None)
            rates = rates + np.median(pressing * drift**2 / noise)
        return rates

    def safe_timestep(self) -> float:
        """Where a noise fades out its slope has no bound, but the step there is stable."""
        rate = float(np.quantile(np.nan_to_num(self._rates()), 0.5 if self.fading else 0.9))
        return RELAXATION_PER_STEP / (rate or 1 / self._time_unit)

    def _why_no_weight(self) -> str | None:
        if any(self.push(index)[1] for index in range(len(self.forcings))):
            return "the parameter is in the diffusion, and no reweighting of paths can change their noise"
        sigma, pushes = self.values(self.diffusion), self.values(list(zip(*self.forcings, strict=True)))
        sigma, pushes = (part[:: 1 + self.dimension**2 // 200] for part in (sigma, pushes))
        residual = pushes - sigma @ np.linalg.pinv(sigma) @ pushes
        if np.mean(abs(residual).max(axis=1) > 1e-7 * abs(pushes).max(axis=1)) > 0.002:
            return "the forcing is outside the range of the diffusion, so it has no weight"
        return None

    def push(self, forcing: int) -> tuple[Vector, Matrix | None]:
        parameter = list(self.given.forcings.values())[forcing]
        rows = self.given.system["diffusion"]
        if isinstance(parameter, tuple) or parameter not in symbols_in(entry for row in rows for entry in row):
            return self.forcings[forcing], None
        key = ("system", "diffusion")
        return self.forcings[forcing], [
            [self.given.fix(self.derivative(entry, parameter, key)) for entry in row] for row in rows
        ]

    def scatter(self, draws: Draws) -> dict[Symbol, Array]:
        picks = (draws.uniform(1) * self.cloud.shape[1]).astype(np.int64)
        return dict(zip(self.positions, self.cloud[:, picks], strict=True))

    def parameter_forcing(self, parameter: Symbol, key: Key) -> tuple[Expr, ...]:
        return tuple(self.derivative(entry, parameter, key) for entry in self.given_drift)
