"""A number disagrees with another that it should equal."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from mpflow.analysis.doubts.findings import Findings, described, flagged
from mpflow.exact.problem import ACCURACY
from mpflow.records.doubt import Doubt

_MOST_Z = 5  # noise passes it once in a million comparisons
_MOST_WARNINGS = 20


def far_from_expected(findings: Findings) -> Iterator[Doubt]:
    dataset = findings.dataset
    resolved = abs(dataset["estimate"] - dataset["expected"]) > 2 * ACCURACY * np.maximum(1, abs(dataset["expected"]))
    for place in islice(flagged((abs(dataset["z_score"]) > _MOST_Z) & resolved), _MOST_WARNINGS):
        one = dataset.sel(place)
        warning = (
            f"{described(place)} is {one['estimate'].item():.6g}, and its exact mean is {one['expected'].item():.6g} "
            f"(z-score {one['z_score'].item():.1f}); raise `burn_in` or `replicas`"
        )
        yield Doubt("far from its exact mean", warning, [place])
