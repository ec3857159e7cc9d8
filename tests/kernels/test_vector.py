"""The pieces of a kernel: random numbers, elementary functions, and the instructions that come out."""

import math
import re
import sys

import mpmath
import numpy as np
import pytest
from scipy import stats
from support import ENVIRONMENT, PENDULUM, ROOT, STANDARD_ERRORS, cells_of, command, digits, run

from mpflow import Study
from mpflow.batches.worker import propagators
from mpflow.kernels import functions
from mpflow.kernels.jit import Kernel, register_width
from mpflow.kernels.random import Seeds, box_muller, radial_and_angular, splitmix64, xoshiro256pp
from mpflow.kernels.vector import F64, I64

WIDTH = 8


def compiled(function, values, outputs=1, kind=F64):
    """`function` of one vector, over a whole array."""

    def write(code):
        source, target, count = code.array("source", kind), code.array("target"), code.count("count")
        with code.loop(count / WIDTH) as group:
            results = function((source + group * WIDTH).load(WIDTH))
            for row, result in enumerate(results if outputs > 1 else [results]):
                (target + count * row + group * WIDTH).store(result if result.kind == F64 else result.to(F64))

    target = np.empty((outputs, len(values)))
    Kernel(write)({"source": values, "target": target, "count": len(values)})
    return target if outputs > 1 else target[0]


def generate(states, steps):
    """Outputs [step, lane] from states [word, lane]."""

    def write(code):
        state, target = code.array("state", I64), code.array("target", I64)
        with code.loop(steps) as step:
            output, advanced = xoshiro256pp(*((state + word * WIDTH).load(WIDTH) for word in range(4)))
            for word, value in enumerate(advanced):
                (state + word * WIDTH).store(value)
            (target + step * WIDTH).store(output)

    target = np.empty((steps, WIDTH), np.uint64)
    Kernel(write)({"state": np.ascontiguousarray(states, np.uint64), "target": target})
    return target


def test_the_generators_give_their_published_outputs():
    # From the reference C code, as recorded in the tests of the rand_xoshiro crate.
    published = [41943041, 58720359, 3588806011781223, 3591011842654386, 9228616714210784205]
    published += [9973669472204895162, 14011001112246962877, 12406186145184390807, 15849039046786891736]
    outputs = generate(np.repeat([[1], [2], [3], [4]], WIDTH, axis=1), len(published))
    assert outputs.T.tolist() == [published] * WIDTH
    assert splitmix64(np.zeros(1, np.uint64))[0] == 0xE220A8397B1DCDAF


def normal_pair(word):
    return box_muller(*radial_and_angular(word))


def test_normals_have_the_moments_and_tails_of_a_gaussian():
    words = generate(Seeds(bytes(32), np.arange(WIDTH)).generators([0])[0], 2**19)
    pairs = compiled(normal_pair, words.ravel(), 2, I64)
    normals = pairs.ravel()
    for power in range(1, 7):
        mean = stats.norm.moment(power)
        error = math.sqrt((stats.norm.moment(2 * power) - mean**2) / normals.size)
        assert abs(np.mean(normals**power) - mean) < STANDARD_ERRORS * error
    for edge in (1, 2, 3, 4):
        expected = stats.norm.sf(edge) * normals.size
        for count in ((normals > edge).sum(), (normals < -edge).sum()):
            assert abs(count - expected) < STANDARD_ERRORS * math.sqrt(expected)
    for other in (pairs[1], np.roll(pairs[0], 1), np.roll(pairs[0], WIDTH)):  # the partner, next lane and next step
        assert abs(np.mean(pairs[0] * other)) < STANDARD_ERRORS / math.sqrt(other.size)


def test_normals_have_unit_variance_and_reach_far():
    """By quadrature over the bits: sampling could not see 1e-6."""
    count = 2**22
    radial = np.arange(count, dtype=np.uint64) * 2**9 + 2**8
    angular = np.arange(count, dtype=np.uint64) * 2**10 + 2**9
    squared_radius = (compiled(normal_pair, radial << 33, 2, I64) ** 2).sum(axis=0)
    pairs = compiled(normal_pair, (radial[count // 2] << 33) | angular, 2, I64)
    variances = squared_radius.mean() * (pairs**2).mean(axis=1) / squared_radius[count // 2]
    assert abs(variances - 1).max() < 1e-6
    assert abs(compiled(normal_pair, np.zeros(WIDTH, np.uint64), 2, I64)).max() > 6.5


def _spread(low, high):
    return np.random.default_rng(1).uniform(low, high, 800)


_SIZES = 10 ** _spread(-12, 2.8) * np.sign(_spread(-1, 1)[::-1])


@pytest.mark.parametrize(
    ("function", "exact", "points", "relative", "absolute"),
    [
        (functions.sin_pi, mpmath.sinpi, np.append(_SIZES, _spread(-1e9, 1e9)), 5e-11, 0),
        (functions.cos_pi, mpmath.cospi, np.append(_SIZES, _spread(-1e9, 1e9)), 0, 1e-11),
        (functions.exp, mpmath.exp, np.append(_SIZES, _spread(-700, 700)), 1e-15, 0),
        (functions.log, mpmath.log, np.append(10 ** _spread(-320, 308), _spread(0.5, 2)), 1e-15, 0),
        (functions.tanh, mpmath.tanh, _SIZES, 2e-15, 0),
        (functions.sinh, mpmath.sinh, _SIZES, 2e-15, 0),
        (functions.cosh, mpmath.cosh, _SIZES, 2e-15, 0),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_each_function_keeps_its_stated_error(function, exact, points, relative, absolute):
    with mpmath.workdps(40):
        for point, value in zip(points, compiled(function, points), strict=True):
            assert abs(float(value) - exact(point)) <= absolute + relative * abs(exact(point))


@pytest.mark.parametrize("name", ["exp", "log", "tanh", "cosh", "sinh"])
def test_functions_pass_on_what_is_not_finite(name):
    points = np.array([np.nan, np.inf, -np.inf, 0, -1, 1e4, -1e4, 1])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled(getattr(functions, name), points), getattr(np, name)(points), rtol=1e-14)


def test_the_step_is_vector_code():
    cell = cells_of(Study.from_file(ROOT / "config/example3.yaml").replace(schemes="BACAB", observables="p1 + p2"))[0]
    (code,) = re.findall(r"(?ms)^define [^\n]*@mpflow_kernel.*?^}", propagators(cell)[0].kernel.llvm())
    lanes = [int(width or 1) for width in re.findall(r"= f(?:mul|add|sub) (?:contract )?(?:<(\d+) x )?", code)]
    assert sum(width >= register_width() for width in lanes) > 5 * lanes.count(1) > 0
    assert all(name.startswith("llvm.") for name in re.findall(r"call [^\n]*@([\w.]+)", code))


def test_a_function_with_no_vector_version_works():
    observables = {"library": "erf(p1) + erfc(p1) + sin(atan(p1))", "vector": "1 + p1/sqrt(1 + p1**2)"}
    estimates = run(PENDULUM, observables=observables)["estimate"]
    np.testing.assert_allclose(estimates.sel(observable="library"), estimates.sel(observable="vector"), rtol=1e-8)


def test_a_coordinate_that_nothing_feels_changes_no_digit():
    system = {"potential": "-cos(q1) + 3*cos(q2)", "period": "2*pi"}
    assert digits(run(PENDULUM, system=system, forcing=[1, 0])) == digits(run(PENDULUM))


@pytest.mark.slow
def test_results_hold_without_fma_or_avx():
    chosen = ["tests/kernels", "tests/estimators/test_estimators.py", "-k"]
    chosen.append(
        "published or stated_error or unit_variance or step_is_vector or (exact_means and CBABC) or ideal_gas"
    )
    generic = ENVIRONMENT | {"NUMBA_CPU_NAME": "generic"}
    assert " passed" in command(sys.executable, "-m", "pytest", "-q", *chosen, env=generic, cwd=ROOT).stdout
