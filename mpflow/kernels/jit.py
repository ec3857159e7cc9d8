"""Compiles written code with numba, and calls it. All JIT options are here."""

import ctypes
import math
import threading
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.extending import intrinsic

from mpflow.kernels.stack_alignment import align_the_stack
from mpflow.kernels.vector import F64, I64, Code, Pointer, Vec
from mpflow.symbolic import Array

# Threads of one process share their kernels, so only the first should compile.
COMPILING = threading.RLock()


@cache
def register_width() -> int:
    """The number of float64 lanes in a vector register of the processor that numba compiles for."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = "" if numba.config.CPU_NAME else binding.get_host_cpu_features().flatten()
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> Array:
    """An array of zeros that starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


class Arguments(Code):
    """The function being written, with its arguments by name. Ask for each outside the loops that use it."""

    def __init__(self, builder: Any, integers: Pointer, reals: Pointer) -> None:
        super().__init__(builder)
        self._integers, self._reals = integers, reals
        self.integer_names: list[Any] = []
        self.real_names: list[Any] = []

    def count(self, name: str) -> Vec:
        """An integer argument."""
        self.integer_names.append(name)
        return (self._integers + (len(self.integer_names) - 1)).load()

    def number(self, name: Any) -> Vec:
        """A float64 argument."""
        self.real_names.append(name)
        return (self._reals + (len(self.real_names) - 1)).load()

    def run_time_parameter(self, name: str) -> Vec:
        return self.number(("run-time parameter", name))

    def array(self, name: str, kind: Any = F64) -> Pointer:
        """An array argument, which is passed by its address."""
        return Pointer(self.builder, self.builder.inttoptr(self.count(name).value, kind.as_pointer()), kind)

    def callback(self, name: str) -> Callable[[Vec], None]:
        """A compiled function of one int64, given by its address."""
        signature = ir.FunctionType(ir.VoidType(), [I64])
        function = self.builder.inttoptr(self.count(name).value, signature.as_pointer())
        return lambda argument: self.builder.call(function, [argument.value])


class Kernel:
    """Machine code from a function that writes it. A call releases the GIL, so a worker's heartbeat goes on.

    It is a numba `cfunc` whose whole body is one `intrinsic`, which are both in numba's public extension API.
    """

    def __init__(self, write: Callable[[Arguments], None], kept: object = None) -> None:
        self._kept = kept  # what owns the memory that the code reads by its address

        @intrinsic
        def written(_: Any, integers: Any, reals: Any) -> Any:
            def generate(_context: Any, builder: Any, _signature: Any, pointers: Any) -> None:
                builder.call(self._define(builder.module, write), pointers)

            return numba.void(integers, reals), generate

        def entry(integers: Any, reals: Any) -> None:
            written(integers, reals)

        signature = numba.void(numba.types.CPointer(numba.int64), numba.types.CPointer(numba.float64))
        with COMPILING:
            self._function = numba.cfunc(signature, error_model="numpy")(entry)
        self._compiled = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(self._function.address)

    def _define(self, module: Any, write: Callable[[Arguments], None]) -> Any:
        """Write the code as a function of its own, so that it can align its stack."""
        signature = ir.FunctionType(ir.VoidType(), [I64.as_pointer(), F64.as_pointer()])
        function = ir.Function(module, signature, "mpflow_kernel")
        function.linkage = "internal"
        function.attributes.add("noinline")
        align_the_stack(function)
        builder, (integers, reals) = ir.IRBuilder(function.append_basic_block("entry")), function.args
        write(arguments := Arguments(builder, Pointer(builder, integers, I64), Pointer(builder, reals, F64)))
        builder.ret_void()
        self._integer_names, self._real_names = arguments.integer_names, arguments.real_names
        return function

    def __call__(self, arguments: Mapping[Any, Any]) -> None:
        self.bind(arguments)({})

    def bind(self, arguments: Mapping[Any, Any]) -> Callable[[Mapping[str, int]], None]:
        """A call that takes only the integers that change, since packing the rest costs as much as many steps.

        Arrays must be contiguous and of the size that the code expects: they are passed by address.
        """
        held = [arguments[name] for name in self._integer_names]
        integers = (ctypes.c_int64 * len(held))(
            *(one.ctypes.data if isinstance(one, np.ndarray) else one for one in held)
        )
        reals = (ctypes.c_double * len(self._real_names))(*(arguments[name] for name in self._real_names))

        def call(changes: Mapping[str, int]) -> None:
            for place, name in enumerate(self._integer_names):
                if name in changes:
                    integers[place] = held[place] = changes[name]  # `held` keeps the arrays alive
            self._compiled(integers, reals)

        return call

    def llvm(self) -> str:
        """The optimised code, as LLVM's text."""
        return str(self._function.inspect_llvm())
