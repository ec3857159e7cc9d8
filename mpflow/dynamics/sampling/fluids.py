"""The steady state of a fluid, as far as particles that do not meet show it."""

import numpy as np

from mpflow.dynamics import streams
from mpflow.dynamics.landscape.smoothness import is_discontinuous
from mpflow.dynamics.processes.base import Process
from mpflow.dynamics.sampling.fluid_starts import settled_in_the_field, starting_points
from mpflow.dynamics.sampling.gibbs import FixedDraws
from mpflow.dynamics.sampling.steady_state import SteadyState
from mpflow.dynamics.spaces.particles import Particles
from mpflow.dynamics.spaces.species import SPECIES
from mpflow.dynamics.step import Draws, State
from mpflow.dynamics.terms.fluid_energies import KEY, Energies
from mpflow.errors import StudyError
from mpflow.symbolic import Array, Expr, Symbol

_SAMPLES = 4096
_NEVER = 25  # kT


def steady_state_of_a_fluid(space: Particles, process: Process, energies: Energies, push: float) -> SteadyState:
    """Survey a fluid whose particles drive themselves with the force `push`, which is 0 for a passive one."""
    rng = np.random.default_rng(0)
    anywhere = space.contents.sides * rng.uniform(-0.499, 0.499, (space.dimension, _SAMPLES))
    species = rng.integers(len(space.species), size=_SAMPLES) + 0.0
    settled = settled_in_the_field(energies, anywhere, species, np.random.default_rng(0))
    typical = dict(zip(space.positions, settled, strict=True)) | {SPECIES: species}
    typical |= process.thermal_momenta(FixedDraws(_SAMPLES), typical)
    lowest = energies.in_the_field(settled, species).min()

    def jumps_at_the_faces(expression: Expr) -> bool:
        """Whether an expression differs between opposite faces of the box, where a particle can be pushed to them."""
        inside, spread = space.unwrapped(expression), dict(typical) | dict(zip(space.positions, anywhere, strict=True))
        scale = np.std(space.evaluate(inside, spread))
        for axis, (q, side) in enumerate(zip(space.positions, space.contents.box, strict=True)):
            low, high = (space.evaluate(inside, spread | {q: np.array(end * side)}) for end in (-0.5, 0.5))
            faces = (
                np.where(np.arange(space.dimension)[:, None] == axis, end * side, anywhere) for end in (-0.4999, 0.4999)
            )
            barrier = np.minimum(*(energies.in_the_field(face, species) for face in faces)) - lowest
            if ((barrier < _NEVER + process.beta * push * side / 2) & ~(abs(low - high) <= 1e-6 * scale)).any():
                return True
        return False

    def scatter(draws: Draws) -> dict[Symbol, Array]:
        seed = (draws.uniform(streams.of_a_starting_position(0))[:2] * 2**52).astype(np.int64)
        state = dict(zip(space.positions, starting_points(energies, np.random.default_rng(seed)), strict=True))
        state |= space.fixed_fields()
        return state | process.thermal_momenta(draws, state)

    external = process.given.fix(energies.external)
    _check_the_external_force(space, process, external, typical)
    is_tilted = jumps_at_the_faces(external)
    is_driven = is_tilted or energies.fluid.active is not None
    return SteadyState(
        space=space,
        typical=typical,
        scatter=scatter,
        centring_states=None,
        why_no_gibbs_measure="which an active or driven fluid does not have" if is_driven else "",
        unconfined=(),
        not_checked=(),
        jumps_at_the_faces=jumps_at_the_faces,
        remarks=("`external` differs between opposite faces of the box, so it drives a current",) if is_tilted else (),
    )


def _check_the_external_force(space: Particles, process: Process, external: Expr, typical: State) -> None:
    key = (*KEY, "external")
    if not all(np.isfinite(space.evaluate(part, typical)).all() for part in process.force):
        raise StudyError("has no finite force where the particles are; check its domain", key)
    for view in space.local_views(external, typical):
        if is_discontinuous(view.expression, view.states, space.positions):
            raise StudyError("has a jump, where it has no force; make it continuous", key)
