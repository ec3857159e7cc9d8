"""A cell: everything that determines the batches of one scheme and timestep, and how they are cut."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import count, takewhile
from typing import Any, Self

from mpflow.records.schedule import Schedule

_DESCRIPTION = ("physics", "scheme", "estimators", "schedule", "seed", "eta", "purpose")
_STORED_INTERVAL = "leg"  # the name of `checkpoint_interval` in a stored plan


@dataclass(frozen=True)
class Batch:
    """Some consecutive replicas of a cell, whose sums are computed and stored together."""

    index: int
    first: int  # its first replica
    count: int
    whole: bool  # False where the number of replicas cuts it short


@dataclass(frozen=True)
class Cell:
    """One scheme at one timestep. `batches.sizing.sized` fills in the last four fields."""

    physics: str  # the keys of the study that define the dynamics, as JSON
    scheme: str
    estimators: tuple[str, ...]
    schedule: Schedule
    seed: int
    eta: float | tuple[float, ...] = 0.0  # of the driven copies: for all forcings, or for each
    purpose: str = "estimate"  # a pilot's noise is apart from the estimate's

    address: str = ""  # its group in the store
    sizes: tuple[int, ...] = ()  # the replicas in each of the first batches; the last size goes on
    seconds: float = 0.0  # one replica's work, as modelled
    checkpoint_interval: int = 0  # the steps between checkpoints

    def to_plain(self) -> dict[str, Any]:
        """The cell as plain data for JSON. The seed is text, since readers would round a large number."""
        plain = {"estimators": list(self.estimators), "sizes": list(self.sizes), "seed": str(self.seed)}
        fields = asdict(self) | plain | {"schedule": self.schedule.to_plain()}
        fields[_STORED_INTERVAL] = fields.pop("checkpoint_interval")
        return fields

    @classmethod
    def from_plain(cls, data: dict[str, Any]) -> Self:
        restored: dict[str, Any] = {key: tuple(value) for key, value in data.items() if isinstance(value, list)}
        restored |= {"schedule": Schedule.from_plain(data["schedule"]), "seed": int(data["seed"])}
        fields = data | restored
        fields["checkpoint_interval"] = fields.pop(_STORED_INTERVAL)
        return cls(**fields)

    def describe(self) -> dict[str, Any]:
        """What the cell samples. Cells with one description are the same cell, however they are cut into batches."""
        plain = json.loads(json.dumps(self.to_plain()))
        return {key: plain[key] for key in _DESCRIPTION}

    @property
    def key(self) -> bytes:
        """The key which, with a replica's index, decides all its noise. The points of a scan get independent keys."""
        point = filter(None, [json.loads(self.physics).get("scan")])
        identity = json.dumps([self.seed, self.scheme, self.schedule.timestep, self.purpose, *point])
        return hashlib.blake2b(identity.encode(), digest_size=32).digest()

    def strength(self, forcing: int) -> float:
        """The η of one forcing's driven copies."""
        return self.eta[forcing] if isinstance(self.eta, tuple) else self.eta

    @property
    def label(self) -> str:
        return f"{self.scheme} at timestep {self.schedule.timestep:g}"

    @property
    def has_checkpoints(self) -> bool:
        """Whether a batch is so long that it stops at checkpoints."""
        return self.checkpoint_interval < self.schedule.total

    def batch(self, index: int, replicas: int) -> Batch | None:
        """The batch with this index, or None beyond the end.

        Only the last batch depends on the number of `replicas`.
        """
        *ramp, full = self.sizes
        first = sum(ramp[:index]) + max(0, index - len(ramp)) * full
        size = ramp[index] if index < len(ramp) else full
        return Batch(index, first, min(size, replicas - first), first + size <= replicas) if first < replicas else None

    def batches(self, replicas: int) -> Iterator[Batch]:
        return filter(None, takewhile(bool, (self.batch(index, replicas) for index in count())))
