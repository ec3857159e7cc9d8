"""Picks the kernel that suits a system."""

from mpflow.dynamics.systems.base import Dynamics
from mpflow.dynamics.systems.fluid import Fluid
from mpflow.dynamics.systems.indexed import Indexed
from mpflow.dynamics.systems.particles import Particles
from mpflow.kernels.fluid import FluidStepper
from mpflow.kernels.loops import LoopStepper
from mpflow.kernels.paths import Stepper
from mpflow.kernels.program import Program
from mpflow.kernels.replicas import ReplicaStepper
from mpflow.kernels.sites import SiteStepper


def compile_stepper(dynamics: Dynamics, program: Program) -> Stepper:
    if isinstance(dynamics, Fluid):
        return FluidStepper(dynamics, program)
    if isinstance(dynamics, Indexed):
        return LoopStepper(dynamics, program)
    return SiteStepper(dynamics, program) if isinstance(dynamics, Particles) else ReplicaStepper(dynamics, program)
