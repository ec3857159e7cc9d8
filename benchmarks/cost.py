"""What an answer costs with `auto`, beside the first release's default: python benchmarks/cost.py [gains | times]

The cost is the processor time of `mpflow.run`, with its pilot and its compiling, times the limit's squared error.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import yaml
from release import FIRST_RELEASE, checked_out
from timing import announce

from mpflow.analysis.tables import with_error

CASES = Path(__file__).with_name("cases")
# Each value with its own error.
KNOWN = {
    "double-well": (-0.828594, 0),
    "egg-crate": (0.3883, 0.0005),
    "example3": (0.0738652, 0),
    "limit-cycle": (0.797, 0.001),
    "low-friction": (5.01256, 0),
    "ten-coupled": (0.374013, 0),
    "deep-wells": (0.779102, 0),
    "muller-brown": (-0.00240956, 0),
}
BEYOND_THE_FIRST_RELEASE = ("deep-wells", "muller-brown")
RUN = """
import json, sys, time
from mpflow import run
start = time.process_time()
found = run(json.loads(sys.argv[1]))
seconds = time.process_time() - start
print(json.dumps([found["limit"].item(), found["limit_stderr"].item(), seconds, found.attrs]))
"""


def study_of(name: str, **changes: Any) -> dict[str, Any]:
    return dict(yaml.safe_load((CASES / f"{name}.yaml").read_text(encoding="utf-8"))) | changes


def measured(name: str, environment: Any = os.environ, **changes: Any) -> tuple[str, float, float, str]:
    """The result as text, its error, the processor's seconds and the method."""
    words = [sys.executable, "-c", RUN, json.dumps(study_of(name, exact="never", **changes))]
    done = subprocess.run(words, env=environment, cwd=CASES, capture_output=True, text=True, check=True)
    (value, error, seconds, attributes), (known, its_error) = json.loads(done.stdout), KNOWN[name]
    if changes and (abs(value - known) > 4.5 * (error**2 + its_error**2) ** 0.5 or attributes["warnings"]):
        raise SystemExit(f"{name} is {value} ± {error}, and should be {known}; {attributes['warnings']}")
    return with_error(value, error), error, seconds, attributes.get("method", "")


def gains() -> None:
    print("| problem | first release | s | `auto` | s | gain | method |\n" + "|---" * 7 + "|")
    found = []
    with tempfile.TemporaryDirectory() as scratch:
        release = checked_out(FIRST_RELEASE, Path(scratch, "release"))
        for name in (name for name in KNOWN if name not in BEYOND_THE_FIRST_RELEASE):
            old, new = measured(name, release), measured(name, estimators="auto")
            found.append(old[2] * old[1] ** 2 / (new[2] * new[1] ** 2))
            columns = [name, old[0], f"{old[2]:.0f}", new[0], f"{new[2]:.0f}", f"{float(f'{found[-1]:.2g}'):g}", new[3]]
            print(f"| {' | '.join(columns)} |", flush=True)
    print(
        f"\nthe geometric mean of the gains is {statistics.geometric_mean(found):.0f}, and the least {min(found):.2g}\n"
    )


def times() -> None:
    """From the command to the plots, on all cores."""
    for name, changes in (("example3", {"tolerance": 1e-5}), *((name, {}) for name in BEYOND_THE_FIRST_RELEASE)):
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "study.yaml")).write_text(
                yaml.safe_dump(study_of(name, estimators="auto", **changes))
            )
            words, start = [sys.executable, "-m", "mpflow", "run", str(path), "--out", folder, "--strict"], os.times()
            answer = subprocess.run(words, capture_output=True, text=True, check=True).stdout.strip()
        print(f"{name}: {os.times().elapsed - start.elapsed:.0f} s; {answer}; exact {KNOWN[name][0]}", flush=True)


if __name__ == "__main__":
    announce(one_core=False)
    for part in (gains, times):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
