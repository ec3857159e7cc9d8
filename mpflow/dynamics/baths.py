"""A change of beta, gamma or the mass, as a forcing of the same steady state that leaves the noise as it is."""

from dataclasses import dataclass

import numpy as np

from mpflow.dynamics.equations import Mechanics
from mpflow.errors import Key, StudyError
from mpflow.study.equations import Shift
from mpflow.symbolic import Array

CHANGES_THE_CLOCK = (
    "beta, gamma and the mass are varied through a system with the same steady state and another motion, so their "
    "response in time is unknown; remove `frequencies`, or that forcing"
)


@dataclass(frozen=True)
class Equivalent:
    """The forcing is `force` times the system's own force, less `drag` times the velocity.

    Observables see the momenta stretched by the matrix `stretch`.
    """

    force: float
    drag: float
    stretch: Array


def is_of_the_bath(shift: Shift) -> bool:
    return bool(shift.beta or shift.gamma or shift.mass.any())


def equivalent_of(shift: Shift, mechanics: Mechanics, is_driven: bool, key: Key) -> Equivalent:
    size = mechanics.dimension
    growth = shift.mass if shift.mass.ndim == 2 else np.diag(np.broadcast_to(shift.mass, size))
    growth = growth @ mechanics.inverse_mass
    if not is_driven:  # in a Gibbs measure, more friction at the same noise is a lower temperature
        return Equivalent(0.0, mechanics.gamma / mechanics.beta * shift.beta, growth / 2)
    if not np.allclose(growth, (mass := growth[0, 0]) * np.eye(size), rtol=0, atol=1e-9 * abs(growth).max()):
        raise StudyError("changes the masses of a driven system unequally; only a common factor can be varied", key)
    # Time runs faster by this share, and velocities grow by it, which gives their noise its old strength.
    gamma = shift.gamma / mechanics.gamma
    pace = (gamma - shift.beta / mechanics.beta - 2 * mass) / 3
    return Equivalent(-mass - 2 * pace, mechanics.gamma * (gamma - mass - pace), (mass + pace) * np.eye(size))
