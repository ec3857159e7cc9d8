"""mpflow beside its peers on one core, in nanoseconds for each replica-step: python benchmarks/speed.py"""

import contextlib
import importlib.util
import io
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from peers import c_loop, numpy_arrays, scalar_numba
from pipeline import bare_kernel
from timing import STEPS, WORK, added_cost, announce, command_line, interleaved, ratio, timed

import mpflow

ROUNDS = 5
Peer = Callable[[np.random.Generator, int], np.ndarray]

OVERDAMPED = WORK | {
    "system": {"potential": "cos(q1)", "period": "2*pi", "dynamics": "overdamped"},
    "forcing": [1],
    "observables": {"f": "sin(q1)"},
    "schemes": ["euler"],
    "estimators": ["mp1"],
}
_RING = " + ".join(f"cos(q{i}) + cos(q{i} - q{i % 10 + 1})/2" for i in range(1, 11))
VARIANTS = {
    "Example 3": (WORK, 50_000),
    "harmonic": (WORK | {"system": {"potential": "(q1**2 + q2**2)/2"}}, 50_000),
    "CBABC": (WORK | {"schemes": ["CBABC"]}, 30_000),
    "exp and log": (WORK | {"system": {"potential": "log(exp(q1) + exp(q2) + exp(-q1 - q2))**2"}}, 15_000),
    "10 coupled coordinates": (
        WORK | {"system": {"potential": _RING, "period": "2*pi"}, "forcing": [1] + [0] * 9},
        6000,
    ),
    "overdamped, taylor2 and mp2": (OVERDAMPED | {"schemes": ["taylor2"], "estimators": ["mp2"]}, 50_000),
}


def quietly(study: dict[str, Any]) -> Any:
    with contextlib.redirect_stderr(io.StringIO()):
        return mpflow.run(study, workers=1)


def compare(study: dict[str, Any], more: int, peers: dict[str, tuple[Peer, int]], exact: bool) -> None:
    """Every mean is checked: against the exact one, or else against mpflow's own."""
    rng, values = np.random.default_rng(1), {name: list[np.ndarray]() for name in peers}

    def time_peer(name: str) -> float:
        peer, replicas = peers[name]
        return timed(lambda: values[name].append(peer(rng, replicas))) / replicas

    measures: dict[str, Callable[[], float]] = {name: partial(time_peer, name) for name in peers}
    interleaved(measures, 1)  # compiles
    ours = {"mpflow run": lambda: added_cost(lambda sized: command_line(sized)[0], study, 20_000, more)}
    ours["mpflow's kernel alone"] = partial(bare_kernel, more // 4, study)
    times = interleaved(ours | measures, ROUNDS)
    found = quietly(study | {"replicas": 100_000, "exact": "always"}).squeeze()
    means = {"mpflow run": (float(found["estimate"]), float(found["stderr"]))}
    for name, parts in values.items():
        samples = np.concatenate(parts)
        means[name] = samples.mean(), samples.std() / len(samples) ** 0.5
    means["mpflow's kernel alone"] = means["mpflow run"]
    target = (float(found["expected"]), 0.0) if exact else means["mpflow run"]
    print(
        f"| | ns | time over mpflow's | mean ({'exact' if exact else 'mpflow'}: {target[0]:.4f}) |\n|---|---|---|---|"
    )
    for name, (mean, error) in means.items():
        if abs(mean - target[0]) > 4.5 * np.hypot(error, target[1]):
            raise SystemExit(f"{name} has the wrong mean: {mean} ± {error}")
        nanoseconds = statistics.median(times[name]) / STEPS * 1e9
        print(f"| {name} | {nanoseconds:.3g} | {ratio(times[name], times['mpflow run'])} | {mean:.4f} ± {error:.4f} |")
    print(flush=True)


def variants() -> None:
    def measure(study: dict[str, Any], more: int) -> float:
        return added_cost(lambda sized: timed(lambda: quietly(sized)), study, 1000, more)

    for study, _ in VARIANTS.values():
        quietly(study | {"replicas": 32})
    times = interleaved({name: partial(measure, *variant) for name, variant in VARIANTS.items()}, 3)
    print("| mpflow.run on | ns | time over Example 3's |\n|---|---|---|")
    for name, seconds in times.items():
        print(f"| {name} | {statistics.median(seconds) / STEPS * 1e9:.3g} | {ratio(seconds, times['Example 3'])} |")


def main() -> None:
    announce(one_core=True)
    langevin: dict[str, tuple[Peer, int]] = {
        "C loop": (c_loop.langevin, 25_600),
        "scalar numba": (scalar_numba.langevin, 3000),
        "NumPy": (numpy_arrays.langevin, 1024),
    }
    overdamped: dict[str, tuple[Peer, int]] = {"scalar numba": (scalar_numba.overdamped, 3000)}
    if importlib.util.find_spec("diffrax"):
        from peers import jax_scan

        langevin["JAX scan"], overdamped["diffrax"] = (jax_scan.langevin, 1024), (jax_scan.overdamped, 1024)
    else:
        print("JAX and diffrax are left out: they need the benchmark extra\n")
    compare(WORK, 220_000, langevin, exact=True)
    compare(OVERDAMPED, 400_000, overdamped, exact=False)
    variants()


if __name__ == "__main__":
    main()
