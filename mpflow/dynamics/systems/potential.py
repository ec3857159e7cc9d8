"""What systems in a user's potential share: their steady state is its Gibbs measure."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from mpflow.dynamics import checks, driving, gibbs, leaps, scales, tempering, wells
from mpflow.dynamics.gibbs import FixedDraws, Gibbs
from mpflow.dynamics.relaxation import crossing_stiffness, unchanged
from mpflow.dynamics.smoothness import jumps
from mpflow.dynamics.step import Draws, State, Step
from mpflow.dynamics.systems.base import Ability
from mpflow.dynamics.systems.few_coordinates import COORDINATE_KEYS, FewCoordinates
from mpflow.dynamics.tabulated import gaps_met
from mpflow.dynamics.tails import tail_index
from mpflow.dynamics.walls import a_point_inside, clamped, each_wall, shut, shut_where
from mpflow.dynamics.work import work_from_the_origin
from mpflow.errors import Key, StudyError
from mpflow.study import Study
from mpflow.symbolic import Array, Expr, Symbol, evaluate, evaluate_each, gradient, number

_WIDER = 10  # times the typical states, beyond where a weaker potential lets replicas go
_PART_OF_A_WALL = 0.15  # of its curvature, which a timestep must resolve: a collision then takes a few steps
_BOTTOMLESS = 1e4  # kT below the start: a pit that deep is a flaw of the formula, as behind a Buckingham wall


class PotentialSystem(FewCoordinates):
    """A subclass sets up its equations from `gradient`, then calls `define_potential_responses`."""

    keys = frozenset({"potential", "dynamics", "period", "beta", "gamma", "force"}) | COORDINATE_KEYS
    measures = ("mobility",)

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.beta, self.gamma = study.system.beta, study.system.gamma
        self._split_the_forces()
        self.energy = number(self.beta) * self.potential.xreplace(inside := clamped(self.walls))
        if study.system.tables:  # replicas start where a table has values, whatever its extension does
            rising = 1 + sp.Add(*(q**2 for q in self.open_axes))  # or it would be a plateau, which confines nothing
            self.energy += shut_where(gaps_met(self.potential.xreplace(inside))) * rising
        loose_energy, self.energy = self.energy, self.energy + shut(self.walls)
        self._energy_at = gibbs.as_function(self.energy, self.positions)
        start = np.resize(study.initial.q, self.dimension) if study.initial.q else None
        within = [a_point_inside(self.walls.get(q, (None, None)), 0.0) for q in self.positions]
        sizes = scales.extents(self._energy_at, self.dimension, np.array(within) if inside and start is None else start)
        self.units = {
            q: scales.unit_of(period / (2 * math.pi) if period else size)
            for (q, period), size in zip(self.periods.items(), sizes, strict=True)
        }
        loose = checks.loose_directions(loose_energy, self.units, self.open_axes)
        loose = [
            one for one in loose if all(w.inward * one[0].get(w.coordinate, 0) >= 0 for w in each_wall(self.walls))
        ]
        self.unconfined = [direction for direction, _ in loose]
        self.has_gibbs_measure = not any(falls for _, falls in loose)
        # The force of log(q) goes on below 0, where a step may land although the potential has no value.
        self.domain = tuple(term for term in sp.Add.make_args(self.potential) if term.has(sp.log, sp.atanh))
        if start is None or not self._find_bound_state(start):
            self.gibbs = Gibbs.of(self.energy, self.periods, self.units, {q for way in self.unconfined for q in way})
            if not self.has_gibbs_measure:
                why = "needs the Gibbs measure, and this potential has no lower bound; use mp2-sliding"
                self.lacks[Ability.CONJUGATE] = why
        if self.is_driven:
            self.has_gibbs_measure = False
            why = "needs the Gibbs measure, which a driven system does not have; use mp2-sliding"
            self.lacks[Ability.CONJUGATE] = why

    def _split_the_forces(self) -> None:
        """`potential` is periodic where the coordinates are, and `gradient` is minus the whole force."""
        given, force, fix = self.given.system["potential"], self.given.system["force"], self.given.fix
        if force and not any(self.periods.values()):
            given, force = driving.absorbed(given, force, self.positions)
        self.given_potential, self.given_force = given, force or [sp.S.Zero] * self.dimension
        potential = fix(given).as_coeff_Add()[1]
        slopes = zip(gradient(potential, self.positions), self.given_force, strict=True)
        self.gradient = tuple(slope - fix(part) for slope, part in slopes)
        tilts = driving.tilts(potential, self.periods)
        self.potential = potential - sp.Add(*(slope * q for q, slope in tilts.items()))
        self.driving = [fix(part) - tilts.get(q, 0) for q, part in zip(self.positions, self.given_force, strict=True)]
        self.is_driven = any(part != 0 for part in self.driving)

    def _find_bound_state(self, start: Array) -> bool:
        """Whether the start lies in a well that the potential as a whole would empty in the end."""
        axes = [
            sign * row
            for q, row in zip(self.positions, np.eye(self.dimension), strict=True)
            if q in self.open_axes
            for sign in (1, -1)
        ]
        level = self._energy_at(start[:, None])[0]
        pits = [row for row in axes if self._lowest_along(start, row) < level - _BOTTOMLESS]
        ways_out = [np.array([way.get(q, 0) / self.units[q] for q in self.positions]) for way in self.unconfined]
        lengths = np.array(list(self.units.values()))
        if not np.isfinite(level) or not (ways_out or pits):
            return False
        if not (well := wells.well_around(self._energy_at, start, [*(way * lengths for way in ways_out), *pits])):
            return False
        self._well, self.can_escape, self.has_gibbs_measure = well, True, False
        self.unconfined = [way for way, held in zip(self.unconfined, well.held, strict=False) if not held]
        self.gibbs = Gibbs(self.positions, [(list(self.positions), wells.population_in(well, self._energy_at))])
        place = ", ".join(f"{x:.4g}" for x in well.bottom[:6])
        depth = f"is {well.depth:.3g} kT deep" if np.isfinite(well.depth) else "has an infinite wall"
        self.remarks = (f"the answer is for the bound state in the well at q = ({place}), which {depth}",)
        return True

    def _lowest_along(self, start: Array, direction: Array) -> float:
        """With a closer look at the origin, where such pits usually are."""
        origin = np.where(direction, 0, start)
        distances = scales.DISTANCES[abs(start @ direction) > scales.DISTANCES] * (start @ direction < 0)
        inward = scales.along(self._energy_at, origin if distances.any() else start, -direction, distances)
        return float(
            min(scales.along(self._energy_at, start, direction, scales.DISTANCES).min(), inward.min(initial=np.inf))
        )

    def escaped(self, state: State) -> Array:
        bottom = dict(zip(self.positions, self._well.bottom, strict=True))  # for what the kernel has dropped
        return ~self._well.holds(evaluate(self.energy, bottom | dict(state)))

    def define_potential_responses(self) -> None:
        key = ("system", "potential")
        start = self.start(FixedDraws())
        checks.require_finite([(key, part) for part in (self.potential, *self.gradient, *self.positions)], start)
        typical = self.scatter(FixedDraws())
        with np.errstate(all="ignore"):
            if not self.unconfined and not np.isfinite(np.square(evaluate_each(self.gradient, typical))).all():
                raise StudyError("falls without end somewhere; set `initial` in the well that you ask about", key)
        if jumps(self.potential, typical):
            raise StudyError("has a jump, where it has no force; make it continuous", key)
        pushes = [(("system", "force"), part) for part in self.driving if part != 0]
        checks.require_finite(pushes, start)
        checks.require_steady_state(pushes, typical, self.unconfined)
        self.define_responses([(key, self.potential), *pushes])

    def potential_forcing(self, parameter: Symbol, key: Key) -> list[Expr]:
        """The derivative of the force in θ."""
        pairs = zip(gradient(self.given_potential, self.positions), self.given_force, strict=True)
        slopes = [slope - force for slope, force in pairs]
        if any(self.moves_a_jump(slope, parameter) for slope in slopes):
            why = f"cannot work here: {parameter} moves a jump in the force, so the forcing holds a delta function"
            lost = (Ability.WEIGHT, Ability.SECOND_ORDER_WEIGHT, Ability.CONJUGATE, Ability.DRIVING)
            self.lacks |= dict.fromkeys(lost, f"{why}; use `estimators: static`, or smooth the kink")
        return [-slope.diff(parameter) for slope in slopes]

    @abstractmethod
    def kinetic_energy(self) -> Expr:
        """The rest of H, beside the potential."""

    def gibbs_energy(self) -> Expr | None:
        return self.energy + number(self.beta) * self.kinetic_energy() if self.has_gibbs_measure else None

    def _change_under(self, forcing: int) -> Expr | None:
        given = list(self.given.forcings.values())[forcing] if self.given.forcings else self.forcings[forcing]
        if not isinstance(given, tuple):
            if any(part.has(given) for part in self.given_force):
                return None
            colder = number(self.given.shifts[given].beta) * (self.given_potential + self.kinetic_energy())
            return self.given.fix(number(self.beta) * self.given_potential.diff(given) + colder)
        force, q = self.forcings[forcing], self.positions
        if (work := work_from_the_origin(force, q)) is None:
            return None
        misses = [work.diff(x) - part for x, part in zip(q, force, strict=True)]
        is_gradient = self.root_mean_square(misses) <= 1e-9 * self.root_mean_square(force)
        return -number(self.beta) * work if is_gradient else None

    @cached_property
    def _energy_changes(self) -> list[Expr | None]:
        changes = []
        for change in map(self._change_under, range(len(self.forcings))):
            try:
                checks.require_periodic([((), change or sp.S.Zero)], self.typical, self.periods)
                checks.require_steady_state([((), change or sp.S.Zero)], self.typical, self.unconfined)
            except StudyError:
                change = None
            changes.append(change)
        return changes

    def lack(self, ability: Ability) -> str | None:
        """The static covariance is looked into only when it is asked for, since that takes some algebra."""
        if ability is not Ability.GIBBS_CHANGE:
            return super().lack(ability)
        if (self.has_gibbs_measure or self.can_escape) and not self.is_driven and None not in self._energy_changes:
            return None
        why = "needs a Gibbs measure that the forcing keeps: a parameter, beta, or a polynomial gradient force"
        return f"{why} on confined coordinates; use mp2-sliding"

    def energy_change(self, forcing: int) -> Expr:
        change = self._energy_changes[forcing]
        return change - number(float(np.float32(np.nanmean(evaluate(change, self.typical)))))

    @abstractmethod
    def in_a_multiple(self, multiple: float) -> Any:
        """The equations of motion in that multiple of the potential."""

    def best_sampler(self) -> dict[str, Any]:
        """A weaker potential must still confine, so it has neither a power-law tail nor a way out."""
        wider = {q: x.mean() + _WIDER * (x - x.mean()) for q, x in self.typical.items()}
        has_an_edge = any(np.isnan(evaluate(term, wider)).any() for term in self.domain)
        if not self.has_gibbs_measure or has_an_edge or any(np.isfinite(self.tail_of(q)) for q in self.open_axes):
            return {}
        points = np.array([self.typical[q] for q in self.positions])
        gaps = np.roll(points, 1, axis=1) - points
        for row, q in enumerate(self.positions):
            if period := self.least_periods.get(q):
                gaps[row] -= period * np.round(gaps[row] / period)
            gaps[row] *= q in self.felt
        rungs = tempering.rungs_needed(self._energy_at, points, gaps)
        if rungs == 1 or self.dimension > leaps.MOST_COORDINATES or self.unconfined or any(self.periods.values()):
            return {"rungs": rungs} if rungs > 1 else {}
        warm = Gibbs.of(self.energy / (1 + self.dimension**-0.5), self.periods, self.units, set()).sample(FixedDraws())
        found = leaps.wells_in(self._energy_at, np.array([warm[q] for q in self.positions]))
        return {"rungs": rungs} | ({"wells": found} if found else {})

    def step(self, scheme: str, driven: bool) -> Step:
        if "rungs" not in self.tuning:
            return super().step(scheme, driven)
        multiples = tempering.ladder(self.tuning["rungs"], self.dimension)
        steps = [self.step_of(scheme, self.in_a_multiple(multiple)) for multiple in multiples]
        step = tempering.exchanging(steps, multiples, self.energy)
        if "wells" not in self.tuning:
            return step
        return leaps.leaping(step, self.tuning["wells"], self.positions, self.energy, steps[0].forces.updates)

    def start(self, draws: Draws) -> dict[Symbol, Array]:
        state = super().start(draws)
        return {tempering.on_rung(y, rung): state[y] for rung in range(self.tuning.get("rungs", 1)) for y in state}

    def defining_expressions(self) -> list[Expr]:
        return [self.potential, *(part for part in self.driving if part != 0)]

    def is_mirror_symmetric(self, mirrored: State) -> bool:
        return not self.is_driven and unchanged([self.potential], self.typical, mirrored)

    def known_variance(self, function: Expr) -> float:
        return float(evaluate(function, self.typical).var()) if self.study.initial.q and not self.is_driven else 0.0

    def tail_of(self, function: Expr) -> float:
        axes = ((q, -self.energy.diff(q), sp.Integer(2)) for q in self.open_axes if not self.can_escape)
        return tail_index(function, self.typical, axes)

    def softness(self) -> tuple[list[int], Array]:
        """The felt axes that are confined or periodic, and the springs K that would spread them as they are spread.

        Diffusion over a period counts as a spring too. So does the crossing of a barrier, in a coordinate of its own.
        """
        loose = {symbol for direction in self.unconfined for symbol in direction}
        held = [q for q in self.felt if q not in loose]
        confined = [row for row, q in enumerate(held) if not self.periods[q]]
        springs = np.diag([(2 * np.pi / self.least_periods[q]) ** 2 if self.periods[q] else 0.0 for q in held])
        if confined:
            values = np.array([self.typical[held[row]] for row in confined])
            widths = np.subtract(*np.quantile(values, [0.84, 0.16], axis=1)) / 2  # a heavy tail must not count
            correlations = np.linalg.pinv(np.atleast_2d(np.corrcoef(values)))
            springs[np.ix_(confined, confined)] = correlations / np.outer(widths, widths)
        for group, pool in self.gibbs.pools:
            if len(group) == 1 and "rungs" not in self.tuning and group[0] in held and not self.periods[group[0]]:
                energy, probe = (
                    gibbs.as_function(part, group)
                    for part in (gibbs.restricted(self.energy, group), self.slow_function(group[0]))
                )
                row = held.index(group[0])
                springs[row, row] = min(springs[row, row], crossing_stiffness(energy, pool.min(), pool.max(), probe))
        return [self.positions.index(q) for q in held], springs / self.beta

    def stiffness(self) -> Array:
        """The mean Hessian, as β⟨∇V ∇Vᵀ⟩, which also sees kinks; a period counts as a spring too."""
        gradients = np.nan_to_num(evaluate_each(self.gradient, self.typical), nan=0, posinf=0, neginf=0)
        springs = [(2 * np.pi / period) ** 2 / self.beta if period else 0 for period in self.periods.values()]
        for q in self.walls:  # and so does the room between walls
            springs[self.positions.index(q)] = 1 / (self.beta * float(self.typical[q].var()))
        hessian = self.beta * gradients @ gradients.T / gradients.shape[1]
        if any(spline.is_adjusted for spline in self.given.splines):
            springs = list(np.maximum(springs, _PART_OF_A_WALL * self._curvatures_of_walls()))
        return np.asarray(hessian + np.diag(np.maximum(springs - np.diag(hessian), 0)))

    def _curvatures_of_walls(self) -> Array:
        """For each coordinate ⟨V″²⟩/⟨|V″|⟩, in which a steep wall shows although few replicas are at it."""
        diagonal = [slope.diff(q) for slope, q in zip(self.gradient, self.positions, strict=True)]
        curvatures = abs(np.nan_to_num(evaluate_each(diagonal, self.typical), nan=0, posinf=0, neginf=0))
        return np.asarray((curvatures**2).mean(axis=1) / np.maximum(curvatures.mean(axis=1), 1e-300))

    def refuse_green_kubo_across_jumps(self, symbols: Sequence[Symbol]) -> None:
        components = (pair for forcing in self.forcings for pair in zip(forcing, symbols, strict=True))
        if any(jumps(component, self.typical, [symbol]) for component, symbol in components):
            why = "needs the divergence of the forcing, and this one jumps; use mp1-sliding or nemd"
            self.lacks.setdefault(Ability.CONJUGATE, why)
