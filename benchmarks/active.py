"""The self-mobility of active discs, by MP and by nemd, beside Einstein's relation: python benchmarks/active.py"""

import sys

import numpy as np
from timing import ROOT

import mpflow
from mpflow.analysis.tables import has_doubts, with_error
from mpflow.batches.trajectories import Trajectories
from mpflow.batches.worker import propagators
from mpflow.planning.grid import Grid
from mpflow.plots import style
from mpflow.study.schema import points_of

STUDY = mpflow.Study.from_file(ROOT / "config/examples/active_discs.yaml")
LAG, LAGS = 10, 1000  # a time that is long beside the window, and how many of them are run


def diffusion(point: mpflow.Study) -> tuple[float, float]:
    """From the growth of the squared displacement between one lag and two, with its standard error."""
    (cell,) = Grid(point.replace(estimators="mp2-sliding")).cells()
    run, steps, places = Trajectories(cell, *propagators(cell), 0, 1), round(LAG / cell.schedule.timestep), []
    for lag in range(LAGS):
        run.paths.advance(lag * steps, steps, None)
        places.append(np.array([run.paths.state()[q] for q in run.layout.model.space.positions]))
    moves = np.diff(places, axis=0)[1:]
    first, second = moves[::2], moves[1::2]
    samples = ((first + second) ** 2 - (first**2 + second**2) / 2).mean(axis=(1, 2)) / (2 * LAG)
    return samples.mean(), samples.std(ddof=1) / len(samples) ** 0.5


def main() -> None:
    found = mpflow.run(STUDY, ROOT / "results/active_discs").squeeze()
    curves = {name: found.sel(estimator=name)[["estimate", "stderr"]].to_array().values for name in STUDY.estimators}
    curves["βD, Einstein's relation"] = STUDY.system.beta * np.array(list(map(diffusion, points_of(STUDY).values()))).T
    with style.styled():
        figure, ((axes,),) = style.canvas(1, 1, width=4.6, height=3.1)
        for index, (label, (values, errors)) in enumerate(curves.items()):
            aside = 0.04 * (index - 1)
            axes.errorbar(found["speed"] + aside, values, errors, label=label, linewidth=0.8, **style.look(index))
            print(f"{label}: {', '.join(map(with_error, values, errors))}")
        axes.set(xlabel="speed", ylabel="self-mobility", ylim=(0, None))
        axes.legend()
        figure.savefig(ROOT / "docs/active.png", dpi=130)
    sys.exit(has_doubts(found))


if __name__ == "__main__":
    main()
