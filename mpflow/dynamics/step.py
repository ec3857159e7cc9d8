"""One timestep as mathematics: what schemes write, and kernels compile."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol

from mpflow.symbolic import Array, Expr, Symbol, internal

H = internal("h")

State = Mapping[Symbol, Array]


def strength(forcing: int) -> Symbol:
    """η for one forcing, in a driven step."""
    return internal(f"eta{forcing}")


@dataclass(frozen=True)
class Stage:
    """Simultaneous assignments. A `force` stage recomputes what depends on the positions alone."""

    updates: Mapping[Symbol, Expr]
    role: Literal["move", "bath", "force"] = "move"


@dataclass(frozen=True)
class Step:
    """One timestep, as stages in order."""

    stages: tuple[Stage, ...]
    noises: Mapping[Symbol, int]  # standard normals, each with the number of its own stream
    forces: Stage = field(default_factory=lambda: Stage({}, "force"))
    ends_with_fresh_forces: bool = True


class Draws(Protocol):
    """Random numbers for a start: one for each lane, the same whenever the stream is the same."""

    def uniform(self, stream: int) -> Array: ...

    def normal(self, stream: int) -> Array: ...
