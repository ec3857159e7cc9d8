"""Several threads in one kernel. Each runs all of it, takes its own part of each loop, and waits at barriers."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from llvmlite import ir

from mpflow.kernels.jit import Arguments
from mpflow.kernels.vector import I32, I64, Variable, Vec, larger

LINE = 16  # int64 from one thread's slots to the next one's, so that they share no cache line
_SPINS = 4000  # before a thread offers its core to others


class Threads:
    """Writes the barriers and the shared loops.

    Its array holds zeros [1 + threads, LINE]: the arrivals at barriers, and then each thread's slots.
    """

    def __init__(self, code: Arguments) -> None:
        self.code, self.rank, self.size, self._memory = (
            code,
            code.count("rank"),
            code.count("threads"),
            code.array("barrier", I64),
        )
        self._due = Variable(code.integer(0))

    def barrier(self) -> None:
        """Wait until all threads have arrived."""
        code, builder = self.code, self.code.builder
        with code.when(self.size > 1):
            self._due.add(self.size)
            builder.atomic_rmw("add", self._memory.value, I64(1), "seq_cst")
            spins = Variable(code.integer(0))
            with code.repeat() as stop_if:
                stop_if(
                    Vec(builder, builder.load_atomic(self._memory.value, "acquire", 8, typ=I64)) > self._due.get() - 1
                )
                spins.add(1)
                with code.rarely(spins.get() > _SPINS):
                    known = builder.module.globals.get("sched_yield")
                    builder.call(known or ir.Function(builder.module, ir.FunctionType(I32, []), "sched_yield"), [])

    def first(self) -> AbstractContextManager[None]:
        """A block that only the first thread runs."""
        return self.code.when(self.rank.equals(0))

    @contextmanager
    def share(self, count: Vec) -> Iterator[Vec]:
        """Loop over this thread's part of a range."""
        first, last = (count * rank / self.size for rank in (self.rank, self.rank + 1))
        with self.code.loop(last - first) as index:
            yield first + index

    def largest(self, value: Vec, slot: int) -> Vec:
        """The largest of an int64 over all threads, which wait for each other.

        A barrier must come before the slot's next use.
        """
        (self._memory + ((self.rank + 1) * LINE + slot)).store(value)
        self.barrier()
        found = Variable(value)
        with self.code.loop(self.size) as rank:
            found.set(larger(found.get(), (self._memory + ((rank + 1) * LINE + slot)).load()))
        return found.get()
