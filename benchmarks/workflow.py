"""`snakemake --cores 2` at HEAD beside the first release, with their digits: python benchmarks/workflow.py [SIZE]"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
from release import FIRST_RELEASE, checked_out
from timing import announce, timed


def main() -> None:
    announce(one_core=False)
    words = [sys.executable, "-m", "snakemake", "--cores", "2", "--config", f"size={[*sys.argv[1:], 'default'][0]}"]
    seconds, tables = [], []
    with tempfile.TemporaryDirectory() as scratch:
        for commit in (FIRST_RELEASE, "HEAD"):
            environment = checked_out(commit, clone := Path(scratch, commit))
            seconds.append(
                timed(partial(subprocess.run, words, cwd=clone, env=environment, check=True, capture_output=True))
            )
            tables.append(
                pd.concat(pd.read_csv(path, dtype=str) for path in sorted(clone.glob("results/*/estimates.csv")))
            )
            print(f"{commit}: {seconds[-1]:.0f} s", flush=True)
    same = tables[1][list(tables[0])].equals(tables[0])
    print(f"time over the first release's: {seconds[1] / seconds[0]:.2f}")
    print(f"the {len(tables[0])} rows of estimates are {'the same to the last digit' if same else 'DIFFERENT'}")
    sys.exit(not same)


if __name__ == "__main__":
    main()
