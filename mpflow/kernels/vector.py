"""Python arithmetic that writes LLVM instructions on explicit vectors.

Code written this way is vector code by construction: it does not depend on a loop vectoriser's
guesses, and LLVM splits a wide vector into whatever registers the processor has.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

F64, F32, I64, I32 = ir.DoubleType(), ir.FloatType(), ir.IntType(64), ir.IntType(32)

# Fused multiply-adds only: flags that assume no NaN would hide a divergence.
_FLAGS = ("contract",)


def shaped(kind: Any, width: int) -> Any:
    return kind if width == 1 else ir.VectorType(kind, width)


def _operator(real: str, integer: str, swap: bool = False) -> Callable[["Vec", Any], "Vec"]:
    def method(self: "Vec", other: Any) -> "Vec":
        left, right = self.align(other)[:: -1 if swap else 1]
        if isinstance(self.kind, ir.IntType):
            return self.new(getattr(self.builder, integer)(left, right))
        return self.new(getattr(self.builder, real)(left, right, flags=_FLAGS))

    return method


def _comparison(symbol: str) -> Callable[["Vec", Any], "Vec"]:
    def method(self: "Vec", other: Any) -> "Vec":
        compare = self.builder.icmp_signed if isinstance(self.kind, ir.IntType) else self.builder.fcmp_ordered
        return self.new(compare(symbol, *self.align(other)))

    return method


class Vec:
    """One value in each lane. A width of 1 is a scalar, which widens where it meets a vector."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value
        wide = isinstance(value.type, ir.VectorType)
        self.width: int = value.type.count if wide else 1
        self.kind = value.type.element if wide else value.type

    def new(self, value: Any) -> "Vec":
        return Vec(self.builder, value)

    def like(self, other: Any) -> "Vec":
        """A plain number as a constant of this value's type. A `Vec` is returned as it is."""
        return other if isinstance(other, Vec) else self.new(ir.Constant(self.kind, other))

    def widen(self, width: int) -> "Vec":
        """A scalar copied into each of that many lanes."""
        if self.width == width:
            return self
        single = self.builder.insert_element(ir.Constant(ir.VectorType(self.kind, 1), ir.Undefined), self.value, I32(0))
        return self.new(self.builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(I32, width), None)))

    def align(self, other: Any) -> list[Any]:
        second = self.like(other)
        return [operand.widen(max(self.width, second.width)).value for operand in (self, second)]

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _operator("fdiv", "sdiv"), _operator("fdiv", "sdiv", swap=True)
    __and__, __or__, __xor__ = _operator("", "and_"), _operator("", "or_"), _operator("", "xor")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")
    __mod__ = _operator("", "urem")
    signed_shift = _operator("", "ashr")
    __lt__, __gt__, equals = _comparison("<"), _comparison(">"), _comparison("==")

    def __neg__(self) -> "Vec":
        return self.new(self.builder.fneg(self.value))

    def __abs__(self) -> "Vec":
        return self.intrinsic("fabs")

    def select(self, yes: Any, no: Any) -> "Vec":
        """Take `yes` in the lanes where this comparison holds, and `no` elsewhere. Two plain numbers are float64."""
        model = next((part for part in (yes, no) if isinstance(part, Vec)), self.new(F64(0)))
        parts = (self, model.like(yes), model.like(no))
        return self.new(self.builder.select(*(part.widen(max(p.width for p in parts)).value for part in parts)))

    def bits_as(self, kind: Any) -> "Vec":
        return self.new(self.builder.bitcast(self.value, shaped(kind, self.width)))

    def to(self, kind: Any) -> "Vec":
        """Convert a signed integer to a float or to another width, or a float to another width."""
        if kind == self.kind:
            return self
        if not isinstance(self.kind, ir.IntType):
            cast = self.builder.fpext if kind == F64 else self.builder.fptrunc
        elif isinstance(kind, ir.IntType):
            cast = self.builder.trunc if kind.width < self.kind.width else self.builder.sext
        else:
            cast = self.builder.sitofp
        return self.new(cast(self.value, shaped(kind, self.width)))

    def unsigned(self) -> "Vec":
        """Convert an integer to int64, with zeros for its new bits."""
        return self.new(self.builder.zext(self.value, shaped(I64, self.width)))

    def as_bits(self) -> "Vec":
        """A comparison's result as one int64, with a bit for each lane."""
        return self.new(self.builder.bitcast(self.value, ir.IntType(self.width))).unsigned()

    def truncated(self) -> "Vec":
        """Convert a float to int64, by way of int32, for which every processor has a vector instruction."""
        return self.new(self.builder.fptosi(self.value, shaped(I32, self.width))).to(I64)

    def intrinsic(self, name: str) -> "Vec":
        suffix = ("" if self.width == 1 else f"v{self.width}") + self.kind.intrinsic_name
        return self.call(f"llvm.{name}.{suffix}")

    def call(self, name: str, *others: "Vec") -> "Vec":
        """Call a function whose arguments and result all have this value's type."""
        signature = ir.FunctionType(self.value.type, [self.value.type] * (1 + len(others)))
        function = self.builder.module.globals.get(name) or ir.Function(self.builder.module, signature, name)
        return self.new(self.builder.call(function, [part.value for part in (self, *others)]))

    def lane(self, index: int) -> "Vec":
        return self if self.width == 1 else self.new(self.builder.extract_element(self.value, I32(index)))

    def pick(self, lanes: Sequence[int], other: "Vec | None" = None) -> "Vec":
        """A vector of these lanes, whose numbers count on into `other`."""
        mask = ir.Constant(ir.VectorType(I32, len(lanes)), list(lanes))
        return self.new(self.builder.shuffle_vector(self.value, (other or self).value, mask))

    def reduce(self, combine: Callable[["Vec", "Vec"], "Vec"]) -> "Vec":
        """Combine all lanes into one, in a fixed order."""
        if self.width == 2:
            return combine(self.lane(0), self.lane(1))
        half = self.width // 2
        return combine(self.pick(range(half)), self.pick(range(half, self.width))).reduce(combine)


class Pointer:
    """Memory of one element type; offsets count elements."""

    def __init__(self, builder: Any, value: Any, kind: Any) -> None:
        self.builder, self.value, self.kind = builder, value, kind

    def __add__(self, offset: "Vec | int") -> "Pointer":
        index = offset.value if isinstance(offset, Vec) else I64(offset)
        return Pointer(self.builder, self.builder.gep(self.value, [index], source_etype=self.kind), self.kind)

    def _typed(self, width: int) -> Any:
        return self.builder.bitcast(self.value, shaped(self.kind, width).as_pointer())

    def load(self, width: int = 1) -> Vec:
        return Vec(self.builder, self.builder.load(self._typed(width), align=4, typ=shaped(self.kind, width)))

    def store(self, value: Vec) -> None:
        self.builder.store(value.value, self._typed(value.width), align=4)

    def prefetch(self) -> None:
        """Ask the processor to fetch this memory. It is only a hint, and harmless at any address."""
        module, byte = self.builder.module, ir.IntType(8).as_pointer()
        signature, name = ir.FunctionType(ir.VoidType(), [byte, I32, I32, I32]), "llvm.prefetch.p0"
        function = module.globals.get(name) or ir.Function(module, signature, name)
        self.builder.call(function, [self.builder.bitcast(self.value, byte), I32(0), I32(3), I32(1)])


class Variable:
    """A value that changes in a loop. LLVM keeps it in registers where it can."""

    def __init__(self, initial: Vec) -> None:
        self.builder, self.width = initial.builder, initial.width
        with self.builder.goto_block(self.builder.function.entry_basic_block):
            self.builder.position_at_start(self.builder.function.entry_basic_block)
            self.slot = self.builder.alloca(initial.value.type)
        self.set(initial)

    def get(self) -> Vec:
        return Vec(self.builder, self.builder.load(self.slot))

    def set(self, value: Vec) -> None:
        self.builder.store(value.widen(self.width).value, self.slot)

    def add(self, value: Vec | float) -> None:
        self.set(self.get() + value)


class Code:
    """The function being written: constants, loops and branches."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def real(self, value: float, width: int = 1) -> Vec:
        return Vec(self.builder, F64(float(value))).widen(width)

    def run_time_parameter(self, name: str) -> Vec:
        """The value of a run-time parameter, which a scan varies without compiling again."""
        raise NotImplementedError

    def integer(self, value: int) -> Vec:
        return Vec(self.builder, I64(value))

    def lane_numbers(self, width: int) -> Vec:
        return Vec(self.builder, ir.Constant(ir.VectorType(I64, width), list(range(width))))

    def scratch(self, count: int, kind: Any = F64) -> Pointer:
        slot = Variable(self.real(0).to(kind).widen(count)).slot
        return Pointer(self.builder, self.builder.bitcast(slot, kind.as_pointer()), kind)

    @contextmanager
    def loop(self, count: Vec | int) -> Iterator[Vec]:
        counter = Variable(self.integer(0))
        test, body, end = (self.builder.append_basic_block(name) for name in ("test", "body", "end"))
        self.builder.branch(test)
        self.builder.position_at_end(test)
        index = counter.get()
        self.builder.cbranch((index < count).value, body, end)
        self.builder.position_at_end(body)
        yield index
        counter.set(index + 1)
        self.builder.branch(test)
        self.builder.position_at_end(end)

    @contextmanager
    def rarely(self, condition: Vec) -> Iterator[None]:
        with self.builder.if_then(condition.value, likely=False):
            yield

    @contextmanager
    def when(self, condition: Vec) -> Iterator[None]:
        with self.builder.if_then(condition.value):
            yield

    @contextmanager
    def repeat(self) -> Iterator[Callable[[Vec], None]]:
        """A loop that goes on until the function that it gives is called with a condition that holds."""
        body, end = (self.builder.append_basic_block(name) for name in ("again", "done"))
        self.builder.branch(body)
        self.builder.position_at_end(body)

        def stop_if(condition: Vec) -> None:
            self.builder.cbranch(condition.value, end, rest := self.builder.append_basic_block("rest"))
            self.builder.position_at_end(rest)

        yield stop_if
        self.builder.branch(body)
        self.builder.position_at_end(end)


def larger(a: Vec, b: Vec) -> Vec:
    return (a > b).select(a, b)


def smaller(a: Vec, b: Vec) -> Vec:
    return (a < b).select(a, b)


def join(parts: Sequence[Vec]) -> Vec:
    """Join vectors of one width end to end."""
    if len(parts) == 1:
        return parts[0]
    left, right = join(parts[: len(parts) // 2]), join(parts[len(parts) // 2 :])
    return left.pick(range(2 * left.width), right)


def join_lanes(scalars: Sequence[Vec]) -> Vec:
    vector = scalars[0].widen(len(scalars))
    for lane, scalar in enumerate(scalars[1:], 1):
        vector = vector.new(vector.builder.insert_element(vector.value, scalar.value, I32(lane)))
    return vector
