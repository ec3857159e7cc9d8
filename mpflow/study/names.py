"""The names of schemes and estimators, as people write them."""

import difflib
from collections.abc import Iterable

from mpflow.catalogue import ESTIMATORS, SCHEMES
from mpflow.records.method import AUTO


def nearest(word: str, known: Iterable[str]) -> str:
    """A hint at the known word that was probably meant, or nothing if none is close."""
    matches = difflib.get_close_matches(word[:100], list(known), n=1, cutoff=0.6)
    return f" (did you mean {matches[0]!r}?)" if matches else ""


def scheme_name(text: str) -> str:
    """The name of a scheme that is written in any case, or with O for C as in the molecular dynamics literature."""
    word = text.strip().upper().replace("O", "C")
    name = word if word in SCHEMES else text.strip().lower()
    if name not in SCHEMES:
        raise ValueError(f"unknown scheme {text[:60]!r}{nearest(word, SCHEMES)}; use {', '.join(SCHEMES)}")
    return name


def estimator_names() -> list[str]:
    """The estimators that a study may ask for."""
    return [name for name, estimator in ESTIMATORS.items() if estimator.is_listed]


def estimator_name(text: str) -> str:
    name, known = text.strip().lower().replace("_", "-"), [AUTO, *estimator_names()]
    if name not in known:
        raise ValueError(f"unknown estimator {text[:60]!r}{nearest(name, known)}; use {', '.join(known)}")
    return name


def pairs_with(estimator: str, scheme: str) -> bool:
    """Whether an estimator can use a scheme, which must have at least its own order."""
    return estimator == AUTO or ESTIMATORS[estimator].order <= SCHEMES[scheme].order
