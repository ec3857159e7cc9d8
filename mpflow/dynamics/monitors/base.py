"""What a system of many particles shows of itself while it runs."""

from abc import ABC, abstractmethod

from mpflow.dynamics.step import State
from mpflow.records.configuration import Configuration
from mpflow.symbolic import Array


class Monitors(ABC):
    """Looks at the state of one replica at a few times of its run."""

    @abstractmethod
    def read(self, state: State) -> dict[str, Array]:
        """What a practitioner checks, by name: numbers, and curves over `curve_axes`."""

    @abstractmethod
    def targets(self) -> dict[str, float]:
        """The values that those numbers should scatter around, where they are known."""

    @abstractmethod
    def curve_axes(self) -> dict[str, Array]:
        """The abscissa of each curve."""

    @abstractmethod
    def final_checks(self, settled: State, last: State) -> dict[str, float]:
        """Numbers about one whole replica, from its states at the end of the burn-in and of the run."""


class Snapshots(ABC):
    """Keeps the last configuration of a run, for files that other programs open."""

    @abstractmethod
    def snapshot(self, state: State) -> Array:
        """What is stored of one replica's state."""

    @abstractmethod
    def configuration(self, snapshot: Array) -> Configuration:
        """The particles in their box."""
