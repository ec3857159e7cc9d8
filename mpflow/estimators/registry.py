"""Each estimator of the catalogue, by its name."""

from pkgutil import resolve_name

from mpflow import catalogue
from mpflow.estimators.base import Estimator

ESTIMATORS: dict[str, Estimator] = {
    name: resolve_name(entry.source)(name, entry.order) for name, entry in catalogue.ESTIMATORS.items()
}
