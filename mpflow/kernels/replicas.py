"""The kernel for small systems: one replica in each lane, with its whole state in registers."""

from collections.abc import Mapping

import numpy as np

from mpflow.dynamics.model import Model
from mpflow.kernels.accumulators import Accumulators, AccumulatorWriter
from mpflow.kernels.jit import Arguments, aligned_zeros, register_width
from mpflow.kernels.lowering import Scope
from mpflow.kernels.paths import Paths, Propagator
from mpflow.kernels.program import Program
from mpflow.kernels.random import Noise, Seeds
from mpflow.kernels.vector import F32, I64, Variable
from mpflow.symbolic import Array, Symbol


class ReplicaPropagator(Propagator):
    """The compiled step of a few coordinates."""

    def __init__(self, model: Model, program: Program) -> None:
        super().__init__(model, program)
        # A step is a long chain of dependent operations. Several registers' worth of replicas fill its
        # waits; a system of many coordinates fills them by itself.
        self.width = register_width() * (4 if len(program.state) <= 12 else 2 if len(program.state) <= 36 else 1)
        self.depth = 32 if len(program.noises) <= 4 else 16
        self.kernel = self.compiled(self._write)

    def _write(self, code: Arguments) -> None:
        program, width = self.program, self.width
        constants = {symbol: code.number(symbol) for symbol in program.constants}
        states, generators, normals = code.array("state"), code.array("generators", I64), code.array("normals", F32)
        first_step, steps, first_block_end = map(code.count, ("step", "steps", "to block end"))
        noise, accumulators = (
            Noise(code, len(program.noises), width, self.depth),
            AccumulatorWriter(code, program.readings, width),
        )

        with code.loop(code.count("groups")) as group:
            places = {
                symbol: states + (group * len(program.state) + row) * width for row, symbol in enumerate(program.state)
            }
            scope = Scope(code, constants | {symbol: place.load(width) for symbol, place in places.items()})
            scope.assign(program.prepare.updates)
            state = {symbol: Variable(scope.value(symbol).widen(width)) for symbol in program.state}
            sums, to_block_end = accumulators.load(group), Variable(first_block_end)
            accumulators.rewind()

            with code.loop(steps) as index:
                step = first_step + index
                with code.rarely((step & (self.depth - 1)).equals(0)):
                    noise.refill(generators, normals, group)
                scope = Scope(code, constants | {symbol: variable.get() for symbol, variable in state.items()})
                scope.values |= zip(program.noises, noise.read(normals, group, step), strict=True)
                for stage in program.before:
                    scope.assign(stage.updates)
                accumulators.record(sums, [scope.value(expression) for expression in program.readings.expressions])
                for stage in program.after:
                    scope.assign(stage.updates)
                for symbol, variable in state.items():
                    variable.set(scope.value(symbol))
                accumulators.count_down(to_block_end, group, sums)

            accumulators.store(group, sums)
            for symbol, variable in state.items():
                places[symbol].store(variable.get())

    def start(
        self, key: bytes, first: int, count: int, constants: Mapping[Symbol, float], block: int, lags: int
    ) -> Paths:
        return ReplicaPaths(
            self, Accumulators(self.program.readings, count, self.width, block, lags), constants, key, first
        )


class ReplicaPaths(Paths):
    """Some replicas of a few coordinates."""

    def __init__(
        self,
        propagator: ReplicaPropagator,
        accumulators: Accumulators,
        constants: Mapping[Symbol, float],
        key: bytes,
        first: int,
    ) -> None:
        super().__init__(propagator, accumulators, constants)
        width, symbols = propagator.width, propagator.program.state
        groups = self.arguments["groups"] = -(-accumulators.lanes // width)
        seeds = Seeds(key, first + np.arange(groups * width))  # spare lanes run too, and are never read
        self._seed(seeds, width, propagator.depth)
        self.arrays["state"] = aligned_zeros((groups, len(symbols), width))
        for symbol, values in propagator.model.start(seeds).items():
            if symbol in symbols:
                self.arrays["state"][:, symbols.index(symbol)] = values.reshape(groups, width)

    def state(self) -> dict[Symbol, Array]:
        rows = enumerate(self.propagator.program.state)
        return {symbol: self.arrays["state"][:, row].reshape(-1)[: self.accumulators.lanes] for row, symbol in rows}

    def _by_lane(self, grouped: Array) -> Array:
        """A copy of [group, ..., lane] as [..., replica], spare lanes included."""
        return np.moveaxis(grouped, 0, -2).reshape(*grouped.shape[1:-1], len(grouped) * grouped.shape[-1]).copy()

    def save(self) -> dict[str, Array]:
        return {name: self._by_lane(array)[..., : self.accumulators.lanes] for name, array in self.arrays.items()}

    def restore(self, saved: Mapping[str, Array]) -> None:
        for name, array in self.arrays.items():
            (lanes := self._by_lane(array))[..., : self.accumulators.lanes] = saved[name]
            array[:] = np.moveaxis(lanes.reshape(*array.shape[1:-1], len(array), array.shape[-1]), -2, 0)
