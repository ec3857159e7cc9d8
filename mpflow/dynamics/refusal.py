"""Why something cannot be done with a system."""

from dataclasses import dataclass
from typing import TypeVar

Granted = TypeVar("Granted")


@dataclass(frozen=True)
class Refusal:
    """What a capability returns in place of its expression. The reason reads on from an estimator's name."""

    reason: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.reason}; {self.remedy}"


def granted(result: Granted | Refusal) -> Granted:
    """The result of a capability that planning has already found the system to have."""
    if isinstance(result, Refusal):
        raise ValueError(f"an estimator was used although it {result}")
    return result


def all_granted(results: list[Granted | Refusal]) -> list[Granted] | Refusal:
    """All the results, or else the first refusal among them."""
    for result in results:
        if isinstance(result, Refusal):
            return result
    return [granted(result) for result in results]
