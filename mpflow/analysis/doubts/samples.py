"""The error bar rests on too little."""

from collections.abc import Iterator

from mpflow.analysis.doubts.findings import Findings
from mpflow.records.doubt import Doubt

_FEWEST_SAMPLES = 8  # with fewer, a 95% interval of two standard errors holds less than 91% of the time


def few_samples(findings: Findings) -> Iterator[Doubt]:
    counts = [one.replicas * one.cell.schedule.segments for one in findings.cells]
    if counts and min(counts) < _FEWEST_SAMPLES:
        problem = f"the error bars rest on only {min(counts)} samples, and may be far too small"
        yield Doubt("few samples", f"{problem}; raise `replicas`")
