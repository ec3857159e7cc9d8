"""Signs that a number is plausible but wrong: a file for each kind of doubt."""

from mpflow.analysis.doubts import agreement, burn_in, nonlinear, samples, timestep, window
from mpflow.analysis.doubts.findings import Findings
from mpflow.records.doubt import Doubt

_CHECKS = (
    window.unlevelled,
    burn_in.drifting,
    timestep.unresolved_friction,
    samples.few_samples,
    nonlinear.nonlinear,
    timestep.off_the_fit,
    agreement.far_from_expected,
)


def find_doubts(findings: Findings) -> list[Doubt]:
    return [*findings.plan.doubts, *(doubt for check in _CHECKS for doubt in check(findings))]
