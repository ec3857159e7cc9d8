"""The time and the memory that `mpflow check` takes to refuse what is past a limit: python benchmarks/limits.py"""

import gzip
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import yaml

IN_A_TABLE = {"system": {"potential": "U(q1)", "tables": {"U": "file"}}, "forcing": 1, "observables": "q1"}
FROM_A_START = {"system": {"fluid": {"start": "file"}}, "measure": "mobility"}
SPRING = {"system": {"potential": "q1^2"}, "forcing": 1, "observables": "q1"}


def nested_sums(size: int) -> dict:
    drift = f"-y[i] + sum(sum(cos(y[j] - y[k]*y[i]), k), j)/{size}^2"
    return {"system": {"size": size, "drift": drift, "diffusion": 1}, "forcing": 1, "observables": "y[1]"}


def rows(count: int) -> bytes:
    return b"".join(b"%d.5 1.25\n" % row for row in range(count))


# Each has its study, and a function that gives the contents of its file.
CASES = {
    "a table of 2 million rows": (IN_A_TABLE, lambda: rows(2_000_000)),
    "a table of 250 001 rows": (IN_A_TABLE, lambda: rows(250_001)),
    "a LAMMPS table of 2 million rows": (IN_A_TABLE, lambda: b"PAIR\nN 2000000\n\n" + rows(2_000_000)),
    "a table that unpacks to 100 MB": (IN_A_TABLE, lambda: gzip.compress(b"1 2\n" * 25_000_000, 1)),
    "an XYZ file of 3 million particles": (FROM_A_START, lambda: b"3000000\n\n" + b"Ar 0 0 0\n" * 3_000_000),
    "a data file of 3 million particles": (FROM_A_START, lambda: b"\n3000000 atoms\n1 atom types\n" + rows(10**6)),
    "nested sums of size 216": (nested_sums(216), bytes),
    "nested sums of size 150, which are within the limit": (nested_sums(150), bytes),
    "a size of a million": (nested_sums(10**6), bytes),
    "a scan of a million points": (SPRING | {"scan": {name: list(range(1, 101)) for name in "abc"}}, bytes),
    "a billion particles": ({"system": {"fluid": {"particles": 10**9, "density": 1}}, "measure": "mobility"}, bytes),
}


def main() -> None:
    print(f"{'seconds':>7} {'MB':>5}  case: what was said")
    for name, (study, contents) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "study.yaml").write_text(yaml.safe_dump(study))
            if not os.fork():  # or the check would count this process's peak as its own
                Path(folder, "file").write_bytes(contents())
                os._exit(0)
            os.wait()
            words, start = [sys.executable, "-m", "mpflow", "check", "study.yaml"], time.perf_counter()
            with subprocess.Popen(words, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as check:
                said = check.stderr.read().decode().strip() or "accepted"
                usage = os.wait4(check.pid, 0)[2]
        print(f"{time.perf_counter() - start:7.1f} {usage.ru_maxrss / 1024:5.0f}  {name}: {said[-70:]}")


if __name__ == "__main__":
    main()
