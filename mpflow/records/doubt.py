"""A reason why a number may be further off than its error bar."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Doubt:
    """One doubt. `reason` is a few words to stand beside the number, and `warning` a line that names the key to change.

    Each entry of `places` maps dimensions to labels, and selects the results that it concerns; `{}` selects all.
    The limit counts as timestep 0.
    """

    reason: str
    warning: str
    places: list[dict[str, Any]] = field(default_factory=lambda: [{}])
