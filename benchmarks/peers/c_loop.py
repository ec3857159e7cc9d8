"""Builds loop.c for this processor, and calls it."""

import ctypes
import subprocess
import tempfile
import timeit
from functools import cache
from pathlib import Path

import numpy as np

from mpflow.kernels.functions import coefficients
from peers import BURN_IN, STEPS, TIMESTEP

_POLYNOMIALS = {"sin_pi": 6, "log1p": 8, "sin": 4, "cos": 5}  # and their terms, as in mpflow's kernels
WIDTHS = (32, 64, 256)  # replicas side by side; the benchmark takes the fastest


@cache
def _library(lanes: int) -> ctypes.CDLL:
    # Fused multiply-adds and no other fast-math flag, as in mpflow.
    flags = ["-O3", "-march=native", "-fno-math-errno", "-fno-trapping-math", "-shared", "-fPIC", f"-DLANES={lanes}"]
    flags += [f"-D{name.upper()}={','.join(map(repr, coefficients(name, n)))}" for name, n in _POLYNOMIALS.items()]
    if "avx512f" in Path("/proc/cpuinfo").read_text():
        flags.append("-mprefer-vector-width=512")
    with tempfile.TemporaryDirectory() as folder:
        built, source = Path(folder, "loop.so"), Path(__file__).with_name("loop.c")
        subprocess.run(["gcc", *flags, source, "-o", built, "-lm"], check=True)
        return ctypes.CDLL(str(built))


@cache
def _fastest_width() -> int:
    rng = np.random.default_rng(0)
    return min(WIDTHS, key=lambda lanes: min(timeit.repeat(lambda: langevin(rng, 2560, lanes), number=1)))


def langevin(rng: np.random.Generator, replicas: int, lanes: int = 0) -> np.ndarray:
    seeds, values = rng.integers(2**64, size=4 * replicas, dtype=np.uint64), np.empty(replicas)
    sizes = ctypes.c_long(replicas), ctypes.c_double(TIMESTEP), ctypes.c_long(BURN_IN), ctypes.c_long(STEPS)
    _library(lanes or _fastest_width()).langevin(seeds.ctypes, *sizes, values.ctypes)
    return values
