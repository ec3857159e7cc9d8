"""What a kernel is to compute, cut down to what the results depend on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from mpflow.dynamics.step import Stage, Step
from mpflow.estimators.readings import Readings
from mpflow.symbolic import Expr, Horner, Symbol, nodes, symbols_in


@dataclass(frozen=True)
class Program:
    prepare: Stage  # brings the forces up to date when a run starts or goes on
    before: tuple[Stage, ...]  # then, in each step: these,
    readings: Readings  # these,
    after: tuple[Stage, ...]  # and these
    noises: dict[Symbol, int]
    state: tuple[Symbol, ...]
    constants: tuple[Symbol, ...]

    def cost(self) -> float:
        """Nanoseconds for one step of one lane, roughly. It sizes batches, so it must never read a clock."""
        stages = (*self.before, *self.after)
        every = list(nodes([*self.readings.expressions, *(new for stage in stages for new in stage.updates.values())]))
        operations = sum(len(node.args) - 1 if node.is_Add or node.is_Mul else _price(node) for node in every)
        return 0.3 * len(self.noises) + 0.02 * (operations + 4 * len(self.readings.pairs) + 5)


def _price(node: Expr) -> int:
    if node.is_Pow:
        return 60 if not node.exp.is_Rational else 2 if node.exp.is_Integer and node.exp > 0 else 12
    if isinstance(node, Horner):
        return len(node.args) - 2
    name = type(node).__name__
    return 0 if not node.args else 2 if name in ("Where", "Floor") else 600 if name.startswith(("a", "erf")) else 25


def assemble(
    step: Step, readings: Readings, constants: Iterable[Symbol], also_read: Sequence[Expr], prune: bool
) -> Program:
    """With `prune`, a coordinate is dropped if neither the readings nor `also_read` can ever feel it."""
    read = symbols_in(readings.expressions)
    stale = not step.ends_with_fresh_forces and not read.isdisjoint(step.forces.updates)
    uses: dict[Symbol, set[Symbol]] = {}
    for stage in (step.forces, *step.stages):
        for symbol, new in stage.updates.items():
            uses.setdefault(symbol, set()).update(symbols_in([new]))
    live = read | symbols_in(also_read) | (set() if prune else set(uses))
    while more := set().union(*(uses.get(symbol, set()) for symbol in live)) - live:
        live |= more

    def kept(stage: Stage) -> Stage:
        return replace(stage, updates={symbol: new for symbol, new in stage.updates.items() if symbol in live})

    fixed = tuple(symbol for symbol in constants if symbol in live)
    return Program(
        prepare=kept(step.forces),
        before=(kept(step.forces),) if stale else (),
        readings=readings,
        after=tuple(map(kept, step.stages)),
        noises={symbol: stream for symbol, stream in step.noises.items() if symbol in live},
        state=tuple(sorted(live - set(fixed) - set(step.noises), key=str)),
        constants=fixed,
    )
