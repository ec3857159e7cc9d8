"""Each scheme of the catalogue, loaded by its name."""

from functools import cache
from pkgutil import resolve_name

from mpflow import catalogue
from mpflow.dynamics.schemes.base import Scheme


@cache
def scheme_named(name: str) -> Scheme:
    """The scheme that the catalogue lists under this name."""
    entry = catalogue.SCHEMES[name]
    scheme: Scheme = resolve_name(entry.source)(name, entry.order)
    return scheme
