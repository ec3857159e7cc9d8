"""A user's own Itô SDE: dy = (b + ηF) dt + σ(y) dW. Its steady state need not be known."""

import numpy as np

from mpflow.dynamics import checks
from mpflow.dynamics.equations import Matrix, Vector
from mpflow.dynamics.gibbs import FixedDraws
from mpflow.dynamics.step import Draws
from mpflow.dynamics.systems.base import Ability
from mpflow.dynamics.systems.sde import RELAXATION_PER_STEP, SdeSystem
from mpflow.errors import Key
from mpflow.study import Study
from mpflow.symbolic import Array, Expr, Symbol, evaluate, symbols_in

_WARM_UP_STEPS = 300


class Ito(SdeSystem):
    name, letters = "drift", "y"
    keys = frozenset({"drift", "diffusion", "period"})

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        given, fix = self.given.system, self.given.fix
        self.drift = [fix(entry) for entry in given["drift"]]
        self.diffusion = [[fix(entry) for entry in row] for row in given["diffusion"]]
        self.jacobians = [
            [[entry.diff(y) for y in self.positions] for entry in vector]
            for vector in (self.drift, *zip(*self.diffusion, strict=True))
        ]
        system: list[tuple[Key, Expr]] = [(("system", "drift", i), entry) for i, entry in enumerate(self.drift)]
        system += [(("system", "diffusion", i), entry) for i, row in enumerate(self.diffusion) for entry in row]
        felt = symbols_in(entry for _, entry in system)
        self.unconfined = [{y: sign} for y in self.open_axes if y not in felt for sign in (1.0, -1.0)]
        self.bounds = dict.fromkeys(self.positions, 1e30)

        self.cloud = self._warm_up(system)
        self.define_responses(system)
        self.lacks[Ability.CONJUGATE] = "needs the invariant measure, which is unknown for this SDE; use mp2-sliding"
        self.refuse_order_two_across_jumps()
        if why := self._why_no_weight():
            self.lacks = dict.fromkeys(Ability, f"cannot work here: {why}; use `estimators: nemd`")

    def _warm_up(self, system: list[tuple[Key, Expr]]) -> Array:
        """A cloud of states [coordinate, member] after some careful Euler steps, to start from and to check on."""
        for point in (
            [self.study.initial.y] if self.study.initial.y else [(0.0,) * self.dimension, (1.0,) * self.dimension]
        ):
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
        timestep = 1e-3
        with np.errstate(all="ignore"):
            for step in range(_WARM_UP_STEPS):
                if step % 10 == 0:
                    timestep = min(4 * timestep, self.safe_timestep() / 2)
                noise = self.values(self.diffusion)
                kicks = np.einsum("mij,jm->im", noise, rng.standard_normal((noise.shape[2], len(noise))))
                moved = cloud + timestep * self.values([self.drift])[:, 0].T + timestep**0.5 * kicks
                there = dict(zip(self.positions, moved, strict=True))
                sound = np.isfinite([evaluate(entry, there) for _, entry in system]).all(axis=0)
                cloud = np.where(sound & (abs(moved) < 1e30).all(axis=0), moved, cloud)
                self.typical = dict(zip(self.positions, cloud, strict=True))
        return cloud

    def _rates(self) -> Array:
        """At each typical state: the drift's fastest rate, plus that of the multiplicative noise."""
        with np.errstate(all="ignore"):
            sizes = [abs(matrix).sum(axis=2).max(axis=1) for matrix in map(self.values, self.jacobians)]
            return np.asarray(sizes[0] + sum(size**2 for size in sizes[1:]))

    def safe_timestep(self) -> float:
        return RELAXATION_PER_STEP / (float(np.quantile(np.nan_to_num(self._rates()), 0.9)) or 1.0)

    def _why_no_weight(self) -> str | None:
        if any(self.push(index)[1] for index in range(len(self.forcings))):
            return "the parameter is in the diffusion, and no reweighting of paths can change their noise"
        sigma, pushes = self.values(self.diffusion), self.values(list(zip(*self.forcings, strict=True)))
        if np.median(np.linalg.matrix_rank(sigma)) < sigma.shape[2]:
            return "the columns of the diffusion are not independent (or drop the idle noise)"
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
        return tuple(self.derivative(entry, parameter, key) for entry in self.given.system["drift"])
