"""The bias constants of the 12 schemes on Example 3, from exact means: python benchmarks/schemes.py"""

import io

import numpy as np
import pandas as pd
from timing import ROOT

import mpflow
from mpflow.api import exact_means
from mpflow.catalogue import SCHEMES
from mpflow.planning.grid import checked

TIMESTEPS = np.array([0.2, 0.1, 0.05, 0.025])


def main() -> None:
    study = mpflow.Study.from_file(ROOT / "config/example3.yaml").replace(timesteps=TIMESTEPS, time=1e7, window=40)
    print("| scheme | order | MP: constant | GK: constant | MP: bias at h = 0.2 |\n|---|---|---|---|---|")
    for scheme, order in ((name, entry.order) for name, entry in SCHEMES.items() if name.isupper()):
        table = pd.read_csv(
            io.StringIO(exact_means(checked(study.replace(schemes=scheme, estimators=[f"mp{order}", f"gk{order}"]))))
        )
        biases = [(rows["expected"] - rows["reference"]).to_numpy() for _, rows in table.groupby("estimator")]
        gk, mp = (np.linalg.lstsq(TIMESTEPS[:, None] ** (order + np.arange(3)), bias)[0][0] for bias in biases)
        print(f"| {scheme} | {order} | {mp:.3f} | {gk:.3f} | {biases[1][0] / table['reference'][0]:+.1%} |", flush=True)


if __name__ == "__main__":
    main()
