"""Picks the kernel that suits a model's space."""

from mpflow.dynamics.model import Model
from mpflow.dynamics.spaces.coordinates import Coordinates
from mpflow.dynamics.spaces.lattice import Lattice
from mpflow.dynamics.spaces.line import Line
from mpflow.dynamics.spaces.particles import Particles
from mpflow.kernels.fluid import FluidPropagator
from mpflow.kernels.loops import LoopPropagator
from mpflow.kernels.paths import Propagator
from mpflow.kernels.program import Program
from mpflow.kernels.replicas import ReplicaPropagator
from mpflow.kernels.sites import SitePropagator


def compile_propagator(model: Model, program: Program) -> Propagator:
    """The compiled program. Each kind of space has a kernel that is written for its layout."""
    match model.space:
        case Coordinates():
            return ReplicaPropagator(model, program)
        case Lattice() as lattice:
            return LoopPropagator(model, lattice, program)
        case Line():
            return SitePropagator(model, program)
        case Particles() as particles:
            return FluidPropagator(model, particles, program)
    raise TypeError(f"no kernel is written for {type(model.space).__name__}")
