"""Exact values as plain data."""

import json
from dataclasses import asdict, dataclass, field


@dataclass(frozen=True)
class Expected:
    """The exact means of one estimator in one cell. Each list runs over the study's responses."""

    scheme: str
    estimator: str
    timestep: float
    mean: list[float]
    long_time: list[float]  # with neither a finite time nor a window; NaN if the lags had not yet decayed


@dataclass
class ExactValues:
    """Whatever the exact solvers found for a study."""

    reference: list[float] | None = None  # Lin(f)
    expected: list[Expected] = field(default_factory=list)
    curves: list[Expected] = field(default_factory=list)  # between the study's timesteps
    notes: list[str] = field(default_factory=list)  # why something is missing

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "ExactValues":
        data = json.loads(text)
        return cls(**data | {key: [Expected(**row) for row in data[key]] for key in ("expected", "curves")})
