"""What estimators ask a kernel to sum."""

from dataclasses import dataclass

from mpflow.symbolic import Expr


@dataclass(frozen=True)
class Summand:
    """A sum over steps that observables are correlated with: a weight, or a conjugate response."""

    increment: Expr
    # For sliding sums: the share of a step's increment that meets the same step's observable. None: not sliding.
    own_share: float | None = None


@dataclass(frozen=True)
class Readings:
    """What is summed before each step. `pairs` are the (source, observable) whose correlation is kept."""

    observables: tuple[Expr, ...]
    sources: tuple[Summand, ...] = ()
    pairs: tuple[tuple[int, int], ...] = ()

    @property
    def expressions(self) -> list[Expr]:
        return [*self.observables, *(source.increment for source in self.sources)]

    @property
    def sliding(self) -> list[int]:
        return [index for index, source in enumerate(self.sources) if source.own_share is not None]
