"""Picks the kernel that suits a model's space."""

from mpflow.dynamics.model import Model
from mpflow.dynamics.spaces.coordinates import Coordinates
from mpflow.dynamics.spaces.lattice import Lattice
from mpflow.dynamics.spaces.line import Line
from mpflow.dynamics.spaces.particles import Particles
from mpflow.kernels.fluid import FluidStepper
from mpflow.kernels.loops import LoopStepper
from mpflow.kernels.paths import Stepper
from mpflow.kernels.program import Program
from mpflow.kernels.replicas import ReplicaStepper
from mpflow.kernels.sites import SiteStepper


def compile_stepper(model: Model, program: Program) -> Stepper:
    """The compiled program. Each kind of space has a kernel that is written for its layout."""
    match model.space:
        case Coordinates():
            return ReplicaStepper(model, program)
        case Lattice() as lattice:
            return LoopStepper(model, lattice, program)
        case Line():
            return SiteStepper(model, program)
        case Particles() as particles:
            return FluidStepper(model, particles, program)
    raise TypeError(f"no kernel is written for {type(model.space).__name__}")
