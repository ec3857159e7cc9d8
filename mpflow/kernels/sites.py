"""The kernel for a chain: one replica at a time, with one site in each lane.

The number of sites is an argument, so the time to compile does not depend on it.
"""

import hashlib
import operator
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import groupby

import numpy as np

from mpflow.dynamics.model import Model
from mpflow.dynamics.spaces.line import shift_of
from mpflow.dynamics.step import Stage
from mpflow.kernels.accumulators import Accumulators, AccumulatorWriter
from mpflow.kernels.jit import Arguments, aligned_zeros
from mpflow.kernels.lowering import Scope
from mpflow.kernels.paths import Paths, Propagator
from mpflow.kernels.points import WIDTH
from mpflow.kernels.program import Program
from mpflow.kernels.random import Noise, Seeds
from mpflow.kernels.vector import F32, I64, Pointer, Variable, Vec
from mpflow.symbolic import Array, Expr, Symbol, symbols_in

_DEPTH = 2  # normals are made for two steps at a time, the fewest that Box-Muller gives


class SitePropagator(Propagator):
    """The compiled step of a chain."""

    def __init__(self, model: Model, program: Program) -> None:
        super().__init__(model, program)
        self.fields = [symbol for symbol in program.state if not shift_of(symbol)[1]]
        self.kernel = self.compiled(lambda code: _Writer(code, self).write())

    def start(
        self, key: bytes, first: int, count: int, constants: Mapping[Symbol, float], block: int, lags: int
    ) -> Paths:
        own_key = hashlib.blake2b(f"replica {first}".encode(), key=key, digest_size=32).digest()
        return SitePaths(self, Accumulators(self.program.readings, 1, 1, block, lags), constants, own_key)


class _Writer:
    """Writes the kernel of a chain."""

    def __init__(self, code: Arguments, propagator: SitePropagator) -> None:
        self.code, self.program, self.fields = code, propagator.program, propagator.fields
        self.constants = {symbol: code.number(symbol) for symbol in self.program.constants}
        self.count, self.groups, self.stride, self.bath_count = map(code.count, ("count", "groups", "stride", "baths"))
        self.state, self.bath_groups = code.array("state"), code.array("bath groups", I64)
        self.generators, self.normals = code.array("generators", I64), code.array("normals", F32)
        self.noise = Noise(code, len(self.program.noises), WIDTH, _DEPTH)
        self.accumulators = AccumulatorWriter(code, self.program.readings, 1)
        self.step = code.integer(0)

    def write(self) -> None:
        code = self.code
        first_step, to_block_end = code.count("step"), Variable(code.count("to block end"))
        self.run([self.program.prepare])
        with code.loop(code.count("steps")) as index:
            self.step = first_step + index
            with code.rarely((self.step & (_DEPTH - 1)).equals(0)), code.loop(self.bath_count) as bath:
                self.noise.refill(self.generators, self.normals, bath)
            self.run(self.program.before)
            to_block_end.add(-1)
            block_ends = to_block_end.get().equals(0)
            to_block_end.set(block_ends.select(self.accumulators.block, to_block_end.get()))
            self.read(block_ends)
            with code.rarely(block_ends):
                self.accumulators.turn()
            self.run(self.program.after)

    def place(self, symbol: Symbol, group: Vec) -> Pointer:
        field, shift = shift_of(symbol)
        return self.state + (self.stride * self.fields.index(field) + (group + 1) * WIDTH + shift)

    @contextmanager
    def sweep(self, baths_only: bool) -> Iterator[tuple[Scope, Vec, Vec]]:
        """Loop over the groups of sites. Give each one's values, its number, and which lanes are real sites."""
        with self.code.loop(self.bath_count if baths_only else self.groups) as index:
            group = (self.bath_groups + index).load() if baths_only else index
            scope = Scope(self.code, self.constants, lambda symbol: self.place(symbol, group).load(WIDTH))
            if baths_only:
                scope.values |= zip(self.program.noises, self.noise.read(self.normals, index, self.step), strict=True)
            yield scope, group, group * WIDTH + self.code.lane_numbers(WIDTH) < self.count

    def run(self, stages: Sequence[Stage]) -> None:
        for role, together in groupby(stages, lambda stage: stage.role):  # stages on the same sites share one sweep
            with self.sweep(role == "bath") as (scope, group, real):
                changed: dict[Symbol, None] = {}
                for stage in together:
                    scope.assign(stage.updates)
                    changed |= dict.fromkeys(stage.updates)
                for symbol in changed:  # spare lanes stay 0: beyond the last site that is the wall
                    self.place(symbol, group).store(real.select(scope.value(symbol), 0))

    def read(self, block_ends: Vec) -> None:
        expressions = self.program.readings.expressions
        totals = [Variable(self.code.real(0, WIDTH)) for _ in expressions]
        noisy = [not symbols_in([part]).isdisjoint(self.program.noises) for part in expressions]
        for baths_only in sorted(set(noisy)):
            with self.sweep(baths_only) as (scope, _, real):
                for total, expression, here in zip(totals, expressions, noisy, strict=True):
                    if here == baths_only:
                        total.add(real.select(scope.value(expression), 0))
        self.record(self.code.integer(0), [total.get().reduce(operator.add) for total in totals], block_ends)

    def record(self, group: Vec, values: list[Vec], block_ends: Vec) -> None:
        sums = self.accumulators.load(group)
        self.accumulators.record(sums, values)
        with self.code.rarely(block_ends):
            self.accumulators.end_block(group, sums)
        self.accumulators.store(group, sums)


class SitePaths(Paths):
    """The sites of one replica."""

    propagator: SitePropagator

    def __init__(
        self, propagator: SitePropagator, accumulators: Accumulators, constants: Mapping[Symbol, float], key: bytes
    ) -> None:
        super().__init__(propagator, accumulators, constants)
        model = propagator.model
        groups = -(-model.space.count // WIDTH)
        baths = np.unique(np.array([0, model.space.count - 1]) // WIDTH)
        self._seed(Seeds(key, (baths[:, None] * WIDTH + np.arange(WIDTH)).ravel()), WIDTH, _DEPTH)
        stride = (groups + 2) * WIDTH  # a margin of zeros on each side, for shifted loads
        self.arrays["state"] = aligned_zeros((len(propagator.fields), stride))
        state = self.state()
        for symbol, values in model.start(Seeds(key, np.arange(model.space.count))).items():
            if symbol in state:
                state[symbol][:] = values
        self.arguments |= {"count": model.space.count, "groups": groups, "stride": stride}
        self.arguments |= {"baths": len(baths), "bath groups": baths.astype(np.int64)}

    def state(self) -> dict[Symbol, Array]:
        sites = self.arrays["state"][:, WIDTH : WIDTH + self.propagator.model.space.count]
        return dict(zip(self.propagator.fields, sites, strict=True))

    def measure(self, expression: Expr) -> Array:
        return np.asarray(self.propagator.model.space.evaluate(expression, self.state()).sum(keepdims=True))
