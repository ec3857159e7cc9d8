"""The kernel for many indexed coordinates: one replica in each lane, and a loop over the sites.

The code is as long as the expressions of one site are, so the time to compile does not depend on the size.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from operator import add, mul

import numpy as np

from mpflow.dynamics.model import Model
from mpflow.dynamics.spaces.lattice import Lattice
from mpflow.dynamics.step import Stage
from mpflow.kernels.accumulators import Accumulators, AccumulatorWriter
from mpflow.kernels.jit import Arguments, aligned_zeros
from mpflow.kernels.lowering import Scope
from mpflow.kernels.paths import Paths, Propagator
from mpflow.kernels.program import Program
from mpflow.kernels.random import Noise, Seeds
from mpflow.kernels.vector import F32, F64, I64, Pointer, Variable, Vec
from mpflow.symbolic import Array, Expr, Symbol, nodes
from mpflow.symbolic.indices import SITE, Element, Total, field_of

WIDTH = 8
_CHUNK = 32  # normals that are made at once for each lane
_FAR = 2**40  # times the size, added to an index so that it is positive


def _read_elsewhere(stage: Stage) -> set[Symbol]:
    return {field_of(node) for node in nodes(stage.updates.values()) if isinstance(node, Element)}


def _sweeps(stages: Sequence[Stage]) -> Iterator[list[Stage]]:
    """Group the stages into loops. They share one, unless a stage reads at other sites what another writes."""
    together: list[Stage] = []
    for stage in (stage for stage in stages if stage.updates):
        trial = [*together, stage]
        if together and any(_read_elsewhere(one) & other.updates.keys() for one in trial for other in trial):
            yield together
            together = []
        together.append(stage)
    if together:
        yield together


class LoopPropagator(Propagator):
    """The compiled step of a lattice."""

    def __init__(self, model: Model, space: Lattice, program: Program) -> None:
        super().__init__(model, program)
        self.space = space
        self.chunks = -(-space.count // _CHUNK)
        self.kernel = self.compiled(lambda code: _Writer(code, self).write(), space.count)

    def start(
        self, key: bytes, first: int, count: int, constants: Mapping[Symbol, float], block: int, lags: int
    ) -> Paths:
        return LoopPaths(self, Accumulators(self.program.readings, count, WIDTH, block, lags), constants, key, first)


class _SiteScope(Scope):
    """The values at one site.

    `indices` has each index as an integer, and `shared` has the sums that are the same at every site.
    """

    def __init__(self, writer: "_Writer", indices: Mapping[Symbol, Vec], shared: Mapping[Expr, Vec]) -> None:
        super().__init__(writer.code, writer.constants, self._own)
        self.writer, self.indices, self.shared = writer, indices, shared

    def _own(self, symbol: Symbol) -> Vec:
        return self.indices[symbol].to(F64) if symbol in self.indices else self.writer.load(symbol, self.row(SITE))

    def row(self, index: Expr) -> Vec:
        """The row in memory of the site with this index, which counts from 1 and wraps around."""
        size = self.writer.size
        return self.indices[SITE] - 1 if index == SITE else (self._integer(index) + (_FAR * size - 1)) % size

    def _integer(self, node: Expr) -> Vec:
        if not node.args:
            return self.indices[node] if node.is_Symbol else self.code.integer(int(node) % self.writer.size)
        parts = [node.base] * int(node.exp) if node.is_Pow else node.args
        return reduce(add if node.is_Add else mul, map(self._integer, parts))

    def _write(self, node: Expr) -> Vec:
        if isinstance(node, Element):
            return self.writer.load(field_of(node), self.row(node.args[1]))
        if not isinstance(node, Total):
            return super()._write(node)
        if node in self.shared:
            return self.shared[node]
        body, index, first, count = node.args
        total = Variable(self.code.real(0, WIDTH))
        with self.code.loop(int(count)) as turn:
            inner = _SiteScope(self.writer, {**self.indices, index: turn + int(first)}, self.shared)
            inner.values |= {key: value for key, value in self.values.items() if key != index}
            total.add(inner.value(body))
        return total.get()


class _Writer:
    """Writes the kernel of a lattice."""

    def __init__(self, code: Arguments, propagator: LoopPropagator) -> None:
        self.code, self.program, self.sites, self.chunks = (
            code,
            propagator.program,
            propagator.space.sites,
            propagator.chunks,
        )
        self.size, self.constants = self.sites.size, {symbol: code.number(symbol) for symbol in self.program.constants}
        self.states, self.spare = code.array("state"), code.array("spare")
        self.generators, self.normals = code.array("generators", I64), code.array("kicks", F32)
        self.state = self.states

    def write(self) -> None:
        code, program = self.code, self.program
        steps, first_block_end = code.count("steps"), code.count("to block end")
        noise, accumulators = Noise(code, 1, WIDTH, _CHUNK), AccumulatorWriter(code, program.readings, WIDTH)
        with code.loop(code.count("groups")) as group:
            self.state = self.states + group * (len(program.state) * self.size * WIDTH)
            self.run([program.prepare])
            sums, to_block_end = accumulators.load(group), Variable(first_block_end)
            accumulators.rewind()
            with code.loop(steps):
                with code.loop(len(program.noises)) as stream, code.loop(self.chunks) as chunk:
                    generator = self.generators + (group * len(program.noises) + stream) * (4 * WIDTH)
                    noise.refill(
                        generator, self.normals + (stream * self.chunks + chunk) * (_CHUNK * WIDTH), code.integer(0)
                    )
                self.run(program.before)
                scope = _SiteScope(self, {}, self.shared_sums(program.readings.expressions))
                accumulators.record(sums, [scope.value(expression) for expression in program.readings.expressions])
                self.run(program.after)
                accumulators.count_down(to_block_end, group, sums)
            accumulators.store(group, sums)

    def place(self, symbol: Symbol, row: Vec, memory: Pointer | None = None) -> Pointer:
        return (memory or self.state) + (row + self.program.state.index(symbol) * self.size) * WIDTH

    def load(self, symbol: Symbol, row: Vec) -> Vec:
        if symbol not in self.program.noises:
            return self.place(symbol, row).load(WIDTH)
        first = list(self.program.noises).index(symbol) * self.chunks * _CHUNK
        return (self.normals + (row + first) * WIDTH).load(WIDTH).to(F64)

    def shared_sums(self, expressions: Sequence[Expr]) -> dict[Expr, Vec]:
        """Compute once each sum that is the same at every site, the inner ones first.

        Those over the same indices share a loop.
        """
        shared: dict[Expr, Vec] = {}
        loops: dict[tuple[int, ...], list[Expr]] = {}
        for node in nodes(expressions):
            if isinstance(node, Total) and self.sites.is_shared(node):
                depth = sum(isinstance(inner, Total) for inner in nodes([node]))
                loops.setdefault((depth, int(node.args[2]), int(node.args[3])), []).append(node)
        for (_, first, count), sums in sorted(loops.items()):
            totals = {node: Variable(self.code.real(0, WIDTH)) for node in sums}
            with self.code.loop(count) as turn:
                for node, total in totals.items():
                    total.add(_SiteScope(self, {node.args[1]: turn + first}, shared).value(node.args[0]))
            shared |= {node: total.get() for node, total in totals.items()}
        return shared

    def run(self, stages: Sequence[Stage]) -> None:
        for together in _sweeps(stages):
            shared = self.shared_sums([new for stage in together for new in stage.updates.values()])
            changed = list(dict.fromkeys(symbol for stage in together for symbol in stage.updates))
            aside = [symbol for symbol in changed if symbol in _read_elsewhere(together[0])]
            with self.code.loop(self.size) as row:
                scope = _SiteScope(self, {SITE: row + 1}, shared)
                for stage in together:
                    scope.assign(stage.updates)
                for symbol in changed:
                    self.place(symbol, row, self.spare if symbol in aside else None).store(
                        scope.value(symbol).widen(WIDTH)
                    )
            for symbol in aside:
                with self.code.loop(self.size) as row:
                    self.place(symbol, row).store(self.place(symbol, row, self.spare).load(WIDTH))


class LoopPaths(Paths):
    """Some replicas of a lattice."""

    propagator: LoopPropagator

    def __init__(
        self,
        propagator: LoopPropagator,
        accumulators: Accumulators,
        constants: Mapping[Symbol, float],
        key: bytes,
        first: int,
    ) -> None:
        super().__init__(propagator, accumulators, constants)
        symbols, size = propagator.program.state, propagator.space.count
        groups = self.arguments["groups"] = -(-accumulators.lanes // WIDTH)
        seeds = Seeds(key, first + np.arange(groups * WIDTH))
        self._seed(seeds, WIDTH, 0)
        self.arguments["kicks"] = aligned_zeros(
            (len(propagator.program.noises), propagator.chunks, _CHUNK, WIDTH), np.float32
        )
        self.arguments["spare"] = aligned_zeros((len(symbols), size, WIDTH))
        self.arrays["state"] = aligned_zeros((groups, len(symbols), size, WIDTH))
        for symbol, values in propagator.model.start(seeds).items():
            if symbol in symbols:
                self.arrays["state"][:, symbols.index(symbol)] = values.reshape(size, groups, WIDTH).swapaxes(0, 1)

    def state(self) -> dict[Symbol, Array]:
        """Each variable, as the array [site, lane]."""
        fields = np.moveaxis(self.arrays["state"], 0, 2).reshape(*self.arrays["state"].shape[1:3], -1)
        return dict(zip(self.propagator.program.state, fields[..., : self.accumulators.lanes], strict=True))

    def measure(self, expression: Expr) -> Array:
        return self.propagator.space.sites.evaluate(expression, self.state())[0]

    probe = measure
