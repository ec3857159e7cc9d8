"""What a worker does with a task. Tasks and results are plain data, so workers need no shared files."""

import io
from functools import lru_cache
from typing import Any

import numpy as np

from mpflow.batches.sizing import points_of
from mpflow.batches.trajectories import Diverged, Trajectories
from mpflow.batches.wiring import wire, wiring_of
from mpflow.records.cell import Cell
from mpflow.records.moments import Sums, merge

# Sums for a finished batch, bytes for a checkpoint, and None for a divergence.
Outcome = Sums | bytes | None

_SLAB_NUMBERS = 2**19  # replicas run in slabs that fit the cache, whatever the size of the batch

# Once it has freed a block this large, glibc keeps smaller ones for reuse. Or each slab faults its pages in again.
np.empty(2**24, np.uint8)


@lru_cache(maxsize=64)
def _steppers(physics: str, scheme: str, estimators: tuple[str, ...]) -> tuple[Any, Any]:
    from mpflow.kernels.steppers import compile_stepper

    wiring = wire(physics, scheme, estimators)
    plain, driven = (one and compile_stepper(wiring.dynamics, one) for one in (wiring.program, wiring.driven_program))
    return plain, driven


def steppers(cell: Cell) -> tuple[Any, Any]:
    """The plain and the driven kernel, compiled once in each process and for all timesteps."""
    from mpflow.kernels.jit import COMPILING  # numba loads only where kernels run

    with COMPILING:
        return _steppers(cell.physics, cell.scheme, cell.estimators)


def _slab(cell: Cell) -> int:
    """The replicas that run together."""
    lanes = wiring_of(cell).dynamics.ensemble.side_by_side
    return 1 if lanes == 1 else min(max(_SLAB_NUMBERS // points_of(cell) // lanes, 4), 512) * lanes


def compute(description: dict[str, Any], first: int, count: int, checkpoint: bytes | None = None) -> Outcome:
    """A batch, or its next leg."""
    cell = Cell.from_plain(description)
    kernels = steppers(cell)
    slab = _slab(cell)
    sums: Sums = {}
    for start in range(first, first + count, slab):
        run = Trajectories(cell, *kernels, start, min(slab, first + count - start))
        if checkpoint:
            run.restore(np.load(io.BytesIO(checkpoint), allow_pickle=False))
        try:
            with np.errstate(all="ignore"):
                finished = run.advance(cell.leg)
        except Diverged:
            return None
        if not finished:  # a batch that needs legs is one slab
            np.savez(buffer := io.BytesIO(), allow_pickle=False, **run.save())
            return buffer.getvalue()
        sums = merge(sums, run.sums)
    return sums
