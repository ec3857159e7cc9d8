"""Finds a study's species among the names that a start file gives its particles."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpflow.study import limits
from mpflow.study.files.frames import Frame
from mpflow.symbolic import Array


@dataclass(frozen=True)
class Labelling:
    """One of the file's ways to name its particles. `types` has each particle's index in `names`."""

    called: str
    names: tuple[str, ...]
    types: Array

    @property
    def is_numbered(self) -> bool:
        return all(name.isdecimal() for name in self.names)


def species_in(path: Path, frame: Frame, wanted: Sequence[str]) -> Labelling:
    """The labelling that has the `wanted` names, or else the file's chief one.

    Numbered types are matched to a study's species by their order. That is refused where the file's other names show
    that it would give a species' name to the wrong type.
    """
    labellings = [_labelling(called, labels) for called, labels in frame.labels.items()]
    found = next(filter(None, (_renamed(one, wanted) for one in labellings)), labellings[0])
    if len(found.names) > limits.SPECIES:
        raise ValueError(f"{path} has {len(found.names)} species; the limit is {limits.SPECIES}")
    if found.is_numbered and len(wanted) == len(found.names) and set(wanted) != set(found.names):
        for other in labellings:
            for place, name in enumerate(wanted):
                if name in other.names and place not in found.types[other.types == other.names.index(name)]:
                    problem = (
                        f"the study's order makes {name} its type {found.names[place]}, against its {other.called}"
                    )
                    raise ValueError(f"{path}: {problem}; name the species {', '.join(other.names)}, or reorder them")
    return found


def _labelling(called: str, labels: Array) -> Labelling:
    distinct, types = np.unique(labels, return_inverse=True)
    names = distinct.tolist()
    if all(name.isdecimal() for name in names):  # so that 10 comes after 9
        order = np.argsort([int(name) for name in names])
        names, types = [names[place] for place in order], np.argsort(order)[types]
    return Labelling(called, tuple(names), types)


def _renamed(labelling: Labelling, wanted: Sequence[str]) -> Labelling | None:
    """The labelling in the study's spelling, if it has just those species. A study's Na may be the file's NA+."""
    if set(labelling.names) == set(wanted):
        return labelling
    spellings = {_essence(name): name for name in wanted}
    if sorted(map(_essence, labelling.names)) != sorted(spellings) or len(spellings) != len(wanted):
        return None
    called = f"{labelling.called} {', '.join(labelling.names)}"
    return Labelling(called, tuple(spellings[_essence(name)] for name in labelling.names), labelling.types)


def _essence(name: str) -> str:
    return re.sub(r"\W", "", name).lower()
