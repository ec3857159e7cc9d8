"""A finite forcing is too strong for the response to be linear."""

from collections.abc import Iterator

from mpflow.analysis.doubts.findings import Findings, described, flagged
from mpflow.records.doubt import Doubt

_STANDARD_ERRORS = 4.5  # of the measured bias, for it to be real
_NORMALS_ROUNDING = 1e-7  # relative: normals are float32, so common noise cancels no further
_TOLERATED = 0.5  # of the estimate's standard error, which leaves a 95% interval at 92%


def nonlinear(findings: Findings) -> Iterator[Doubt]:
    dataset = findings.dataset
    bias = abs(dataset["nonlinear_bias"])
    real = bias > _STANDARD_ERRORS * dataset["nonlinear_bias_stderr"] + _NORMALS_ROUNDING * abs(dataset["estimate"])
    if places := list(flagged(real & (bias > _TOLERATED * dataset["stderr"]))):
        one = dataset.sel(places[0])
        warning = (
            f"{described(places[0])} has a nonlinear bias of about {one['nonlinear_bias'].item():.2g}, beside a "
            f"standard error of {one['stderr'].item():.2g}; lower `eta`"
        )
        yield Doubt("forcing too strong", warning, places)
