"""A finite forcing is too strong for the response to be linear."""

from collections.abc import Iterator

import xarray as xr

from mpflow.analysis.doubts.findings import LIMIT, Findings, described, flagged
from mpflow.records.doubt import Doubt

TOLERATED = 0.5  # of the estimate's standard error, which leaves a 95% interval at 92%
_STANDARD_ERRORS = 4.5  # of the measured bias, for it to be real
_NORMALS_ROUNDING = 1e-7  # relative: normals are float32, so common noise cancels no further


def bias_in_errors(findings: Findings) -> xr.DataArray:
    """The measured bias over the estimate's standard error. It is 0 where the bias may be noise."""
    dataset = findings.dataset
    bias, floor = abs(dataset["nonlinear_bias"]), _NORMALS_ROUNDING * abs(dataset["estimate"])
    real = bias > _STANDARD_ERRORS * dataset["nonlinear_bias_stderr"] + floor
    return (bias.where(real) / (dataset["stderr"] + floor).where(real)).fillna(0)


def nonlinear(findings: Findings) -> Iterator[Doubt]:
    """Doubt a result of nemd whose bias from the finite η matters beside its standard error."""
    if places := list(flagged(bias_in_errors(findings) > TOLERATED)):
        one = findings.dataset.sel(places[0])
        warning = (
            f"{described(places[0])} has a nonlinear bias of about {one['nonlinear_bias'].item():.2g}, beside a "
            f"standard error of {one['stderr'].item():.2g}; lower `eta`"
        )
        yield Doubt("forcing too strong", warning, [*places, *(place | LIMIT for place in places)])
