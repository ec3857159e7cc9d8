"""Every scheme, estimator and kind of system, by name. A new one is a file in its folder, and a line here.

A study must know these names without knowing how it runs, so the files are named as text, and load on first use.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from pkgutil import resolve_name
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from mpflow.dynamics.schemes.base import Scheme
    from mpflow.dynamics.systems.base import Dynamics
    from mpflow.estimators.base import Estimator

Member = TypeVar("Member")


class Registry(Mapping[str, Member]):
    """Members by their `name`. Each source is `module:attribute`, and holds one member or a tuple of them."""

    def __init__(self, *sources: str) -> None:
        self._sources = sources

    @cached_property
    def _members(self) -> dict[str, Member]:
        found = map(resolve_name, self._sources)
        return {one.name: one for entry in found for one in (entry if isinstance(entry, tuple) else [entry])}

    def __getitem__(self, name: str) -> Member:
        return self._members[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)


SCHEMES: "Registry[Scheme]" = Registry(
    "mpflow.dynamics.schemes.splitting:SPLITTINGS",
    "mpflow.dynamics.schemes.taylor:TAYLOR_SCHEMES",
    "mpflow.dynamics.schemes.heun:HEUN",
)
ESTIMATORS: "Registry[Estimator]" = Registry(
    "mpflow.estimators.martingale:MARTINGALE_PRODUCTS",
    "mpflow.estimators.green_kubo:GREEN_KUBO",
    "mpflow.estimators.sliding:SLIDING",
    "mpflow.estimators.nemd:NEMD",
    "mpflow.estimators.static:STATIC",
    "mpflow.estimators.tangent:TANGENT",
)
SYSTEMS: "Registry[type[Dynamics]]" = Registry(
    "mpflow.dynamics.systems.langevin:Langevin",
    "mpflow.dynamics.systems.overdamped:Overdamped",
    "mpflow.dynamics.systems.ito:Ito",
    "mpflow.dynamics.systems.chain:Chain",
    "mpflow.dynamics.systems.inertial_fluid:InertialFluid",
    "mpflow.dynamics.systems.brownian_fluid:BrownianFluid",
    "mpflow.dynamics.systems.indexed_langevin:IndexedLangevin",
    "mpflow.dynamics.systems.indexed_sde:INDEXED_SDES",
)
