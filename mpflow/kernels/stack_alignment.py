"""Aligns a kernel's stack. Otherwise the vectors that it spills straddle cache lines, at the whim of its caller.

LLVM needs two attributes for this, and llvmlite refuses the second, which it does not know. So that one is added behind
llvmlite's check, which is no public interface. If a release of llvmlite keeps its attributes in another way, kernels go
without it: they give the same digits, and may be slower. `tests/kernels/test_stack_alignment.py` fails then.
"""

from typing import Any

_CACHE_LINE = 64  # bytes
_REALIGN = '"stackrealign"'


def align_the_stack(function: Any) -> None:
    """Make a function of llvmlite's realign its stack to a cache line when it is entered."""
    function.attributes.alignstack = _CACHE_LINE
    if isinstance(function.attributes, set):
        set.add(function.attributes, _REALIGN)
