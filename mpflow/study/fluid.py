"""The `fluid` section of a system, and the particles and the box that it describes."""

import math
import re
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Annotated, Any, Self

import numpy as np
from pydantic import model_validator

from mpflow.records.configuration import Configuration
from mpflow.study import fields, limits
from mpflow.study.fields import SCALAR, InnerError, Section, by_name, list_of, many, named, one_of, reads, words
from mpflow.study.names import nearest

_SHIFTS = ("none", "energy", "force")
_AGREE = 1e-4  # relative: a study may round what its start file says
_ONLY = "A"  # the name of the species where there is one

Count = Annotated[int | None, reads(fields.whole(1, limits.PARTICLES), SCALAR)]
Positive = Annotated[float | None, reads(fields.positive, SCALAR)]
Expression = Annotated[str | None, reads(fields.text, SCALAR)]


def _number_or_text(value: Any) -> float | str:
    try:
        fields.real(value)
    except ValueError:
        return fields.text(value)
    return fields.positive(value)


def _start(value: Any) -> dict[str, Any]:
    """A start as plain data. A file has been read into that form before the keys are checked."""
    try:
        plain = Configuration.from_plain(value).to_plain()
        return plain | {"charged": int(value["charged"])} if "charged" in value else plain
    except (LookupError, TypeError, ValueError):
        raise ValueError("expected a file's path, or {file: ..., frame: ..., style: ...}") from None


class Species(Section):
    """One kind of particle."""

    count: Count = None
    """How many there are; a `start` file knows."""
    mass: Positive = None
    """By default the system's."""
    gamma: Positive = None
    """The friction; by default the system's."""


class Bonds(Section):
    """Springs between particles, which feel `pair` too."""

    potential: Annotated[str, reads(fields.text, SCALAR)]
    """The energy of a bond, in its length r."""
    chain_length: Annotated[int | None, reads(fields.whole(2, limits.PARTICLES), SCALAR)] = None
    """The particles in each linear chain; or else the `start` file has the bonds."""


class Active(Section):
    """Self-propulsion along a unit vector that diffuses."""

    speed: Annotated[str, reads(fields.text, SCALAR)]
    """That of a free particle."""
    persistence: Annotated[str, reads(fields.text, SCALAR)]
    """The time over which the vector's correlation falls to 1/e."""


class Fluid(Section):
    """Particles in a periodic box that is centred on 0."""

    particles: Annotated[int | None, reads(fields.whole(2, limits.PARTICLES), SCALAR)] = None
    """The number of particles, where all are alike."""
    density: Positive = None
    """Particles per unit volume, in a cube or a square."""
    pair: Expression = None
    """The energy of a pair, in its distance r. Without it the gas is ideal."""
    cutoff: Annotated[float | str | None, reads(_number_or_text, SCALAR)] = None
    """The distance beyond which pairs do not interact. It may hold the constants of `pairs`."""
    shift: Annotated[str, reads(one_of(*_SHIFTS), words(*_SHIFTS))] = "force"
    """What is shifted to vanish at the cutoff."""
    species: dict[str, Species] | None = None
    """In place of `particles`, the kinds of particle by name."""
    pairs: Annotated[dict[str, dict[str, str]] | None, reads(named(named(fields.text)), by_name(by_name(SCALAR)))] = (
        None
    )
    """The constants of `pair` for each pair of species, such as A-B."""
    dimensions: Annotated[int | None, reads(fields.whole(2, 3), SCALAR)] = None
    """2 or 3; by default 3, or as many as `box` has."""
    box: Annotated[tuple[float, ...] | None, reads(list_of(fields.positive, 3), many(SCALAR))] = None
    """In place of `density`, the sides."""
    bonds: Bonds | None = None
    start: Annotated[dict[str, Any] | None, reads(_start, {"type": ["string", "object"]})] = None
    """A file with positions, box, species, masses and bonds, as a path or as {file, frame, style}."""
    external: Expression = None
    """The energy of one particle, in x, y and z."""
    active: Active | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for one, other in (("particles", "species"), ("density", "box")):
            if getattr(self, one) and getattr(self, other):
                raise InnerError(f"give `{one}` or `{other}`, not both", other)
        for name in self.species or ():
            if not re.fullmatch(r"\w+", name):
                raise InnerError("a species' name is one word, of letters and digits", "species", name)
        if len(self.species or ()) > limits.SPECIES:
            raise InnerError(f"has more than the limit of {limits.SPECIES}", "species")
        if self.box and (len(self.box) == 1 or len(self.box) != (self.dimensions or len(self.box))):
            raise InnerError(f"needs a side for each of the {self.dimensions or '2 or 3'} dimensions", "box")
        if self.pairs and self.pair is None:
            raise InnerError("has the constants of `pair`, which is missing", "pairs")
        self.constants_of_pairs()
        return self

    @property
    def dimension(self) -> int:
        return self.dimensions or len(self.box or "xyz")

    @cached_property
    def contents(self) -> Configuration:
        """The particles, their bonds and their box. They have positions only where a `start` gives them."""
        if self.start:
            return self._of_the_start(Configuration.from_plain(self.start))
        for name, species in (self.species or {}).items():
            if not species.count:
                raise InnerError("this key is required, unless there is a `start`; add it", "species", name, "count")
        counts = {name: one.count or 0 for name, one in (self.species or {}).items()} or {_ONLY: self.particles or 0}
        if not 2 <= (count := sum(counts.values())) <= limits.PARTICLES:
            raise InnerError(
                f"give from 2 to {limits.PARTICLES} particles, here or as `species` or `start`", "particles"
            )
        if not (self.box or self.density):
            raise InnerError("this key is required, unless there is a `box` or a `start`; add it", "density")
        box = self.box or ((count / (self.density or 1)) ** (1 / self.dimension),) * self.dimension
        types = np.repeat(np.arange(len(counts), dtype=np.uint8), list(counts.values()))
        return Configuration(box, tuple(counts), types, self._chains(counts), np.zeros((self.dimension, 0)))

    def _chains(self, counts: dict[str, int]) -> Any:
        if not self.bonds:
            return np.zeros((0, 2), np.int64)
        if not (length := self.bonds.chain_length):
            raise InnerError("this key is required, unless a `start` file has the bonds", "bonds", "chain_length")
        if odd := [count for count in counts.values() if count % length]:
            raise InnerError(f"{odd[0]} particles make no whole number of chains of {length}", "bonds", "chain_length")
        firsts = np.flatnonzero((np.arange(sum(counts.values())) + 1) % length)
        return np.column_stack([firsts, firsts + 1])

    def _of_the_start(self, found: Configuration) -> Configuration:
        """The contents of a start file, checked against the keys.

        Its numbered types are the study's species, in their order.
        """

        def require(agrees: Any, has: str, *key: str) -> None:
            if not agrees:
                raise InnerError(f"disagrees with the `start` file, which has {has}; remove it, or correct it", *key)

        names, types, count, axes = found.names, found.types, len(found.types), self.dimension
        is_flat = not np.ptp(found.positions[2])
        require(axes == 3 or is_flat, "particles at several heights z", "dimensions" if self.dimensions else "box")
        if axes == 3 and (not found.box[2] or (is_flat and not self.dimensions and not self.box)):
            raise InnerError("has all its particles in one plane; set `dimensions`", "start")
        box = found.box[:axes]
        require(self.particles in (None, count), f"{count} particles", "particles")
        require(not self.particles or len(names) == 1, f"the species {', '.join(names)}", "particles")
        require(np.allclose(self.box or box, box, _AGREE, 0), f"the box {' × '.join(f'{x:.6g}' for x in box)}", "box")
        density = count / math.prod(box)
        require(
            math.isclose(self.density or density, density, rel_tol=_AGREE), f"a density of {density:.6g}", "density"
        )
        if self.species:
            own = tuple(self.species)
            is_numbered = all(map(str.isdecimal, names)) and len(own) == len(names)
            require(set(own) == set(names) or is_numbered, f"the species {', '.join(names)}", "species")
            if set(own) == set(names):
                types = np.array([own.index(name) for name in names], np.uint8)[types]
            for (name, species), there in zip(self.species.items(), np.bincount(types), strict=True):
                require(species.count in (None, there), f"{there} of them", "species", name, "count")
            names = own
        if len(found.bonds) and not self.bonds:
            raise InnerError(
                f"is missing, and the `start` file has {len(found.bonds)} bonds; give their potential", "bonds"
            )
        bonds = found.bonds
        if self.bonds and (self.bonds.chain_length or not len(bonds)):
            bonds = self._chains({"": count})
            require(not len(found.bonds) or np.array_equal(found.bonds, bonds), "other bonds", "bonds", "chain_length")
        if len(bonds) and np.bincount(bonds.ravel()).max() > limits.BONDS_OF_A_PARTICLE:
            raise InnerError(f"a particle has more bonds than the limit of {limits.BONDS_OF_A_PARTICLE}", "start")
        return Configuration(box, names, types, bonds, found.positions[:axes])

    def constants_of_pairs(self) -> dict[tuple[int, int], str]:
        """For each pair of species by their indices, its key in `pairs`."""
        names, found = self.contents.names, dict[tuple[int, int], str]()
        for key in self.pairs or ():
            ends = [end.strip() for end in key.split("-")]
            if len(ends) != 2 or not set(ends) <= set(names):
                hint = "".join(nearest(end, names) for end in ends if end not in names)
                raise InnerError(f"is no pair of the species {', '.join(names)}{hint}; join two with -", "pairs", key)
            first, second = sorted(map(names.index, ends))
            if (first, second) in found:
                raise InnerError(f"is the same pair as {found[first, second]}; keep one", "pairs", key)
            found[first, second] = key
        every = {name for constants in (self.pairs or {}).values() for name in constants}
        for first, second in combinations_with_replacement(range(len(names)), 2) if self.pairs else ():
            if (first, second) not in found:
                raise InnerError(
                    f"the pair {names[first]}-{names[second]} is missing; no mixing rule is assumed", "pairs"
                )
            if missing := every - (self.pairs or {})[found[first, second]].keys():
                raise InnerError(f"lacks {min(missing)}, which other pairs have; add it", "pairs", found[first, second])
        return found
