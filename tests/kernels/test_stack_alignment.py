"""The one place where a kernel goes behind llvmlite's public interface."""

from types import SimpleNamespace

from mpflow.kernels.jit import Kernel
from mpflow.kernels.stack_alignment import align_the_stack


def test_llvmlite_still_passes_the_attribute_on():
    kernel = Kernel(lambda code: code.array("out").store(code.number("x")))
    assert '"stackrealign"' in kernel.llvm() and "alignstack=64" in kernel.llvm()


def test_attributes_of_another_kind_only_lose_the_realignment():
    function = SimpleNamespace(attributes=SimpleNamespace())
    align_the_stack(function)
    assert vars(function.attributes) == {"alignstack": 64}
