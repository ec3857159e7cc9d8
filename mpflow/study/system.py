"""The `system` section of a study."""

import keyword
import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import model_validator

from mpflow.registry import SYSTEMS
from mpflow.study import fields, limits
from mpflow.study.expressions import ALSO_NAMES, FUNCTIONS, constant, identifier
from mpflow.study.fields import SCALAR, InnerError, Section, list_of, many, one_of, reads, words

Expression = Annotated[str, reads(fields.text, SCALAR)]
Positive = Annotated[float, reads(fields.positive, SCALAR)]
Reals = Annotated[tuple[float, ...], reads(list_of(fields.real), many(SCALAR))]

# Keys whose numbers may be written with the parameters.
NUMERIC_KEYS = ("period", "beta", "gamma", "mass")


def _dynamics_names() -> list[str]:
    return [name for name, kind in SYSTEMS.items() if "potential" in kind.keys]


def _dynamics(value: Any) -> Any:
    return one_of(*_dynamics_names())(value)


def _parameters(value: Any) -> dict[str, float]:
    values = fields.named(fields.real)(value)
    for name in values:
        word = identifier(name)
        taken = (
            word in ("pi", "beta", "gamma")
            or word.lower() in FUNCTIONS.keys() - ALSO_NAMES
            or re.fullmatch(r"[qpy]\d+", word)
        )
        if taken or not word.isidentifier() or keyword.iskeyword(word):
            raise InnerError("this name is reserved, or is no single word; choose another", name)
    return values


def _mass(value: Any) -> Any:
    if not fields.is_list(value):
        return fields.positive(value)
    if not any(map(fields.is_list, fields.entries(value))):
        return list_of(fields.positive)(value)
    rows = list_of(list_of(fields.real))(value)
    if any(len(row) != len(rows) for row in rows):
        raise ValueError("a mass matrix must be square")
    matrix = np.array(rows)
    if not np.allclose(matrix, matrix.T, rtol=1e-12, atol=0):
        raise ValueError("a mass matrix must be symmetric and positive definite; this one is not symmetric")
    if (spectrum := np.linalg.eigvalsh(matrix))[0] <= 1e-13 * abs(spectrum[-1]):
        raise ValueError(f"a mass matrix must be positive definite; this one has the eigenvalue {spectrum[0]:.3g}")
    return rows


def _period(value: Any) -> Any:
    def one(entry: Any) -> float | None:
        return None if entry is None or str(entry).lower() == "none" else fields.positive(entry)

    return list_of(one)(value) if fields.is_list(value) else one(value)


class Chain(Section):
    """A line of sites joined by bonds, with a heat bath on each end site."""

    sites: Annotated[int, reads(fields.whole(2, limits.PARTICLES), SCALAR)]
    """The number of moving sites."""
    bond: Expression
    """The energy of one bond, in its length r."""
    onsite: Expression = "0"
    """The energy of one site, in its displacement q."""
    ends: Annotated[str, reads(one_of("fixed", "free"), words("fixed", "free"))] = "fixed"
    """Whether a bond ties each end site to a wall."""
    spacing: Annotated[float, reads(fields.not_negative, SCALAR)] = 0.0
    """The length r of a bond when no site is displaced."""


class Fluid(Section):
    """Identical particles in a periodic cube."""

    particles: Annotated[int, reads(fields.whole(2, limits.PARTICLES), SCALAR)]
    """The number of particles."""
    density: Positive
    """Particles per unit volume."""
    pair: Expression
    """The energy of a pair, in its distance r."""
    cutoff: Annotated[float | None, reads(fields.positive, SCALAR)] = None
    """The distance beyond which pairs do not interact; needed unless `pair` is 0."""
    shift: Annotated[str, reads(one_of("none", "energy", "force"), words("none", "energy", "force"))] = "force"
    """What is shifted to vanish at the cutoff."""


class System(Section):
    """The unperturbed dynamics: give one of potential, drift, chain and fluid."""

    potential: Annotated[str | None, reads(fields.text, SCALAR)] = None
    """V, in q1..qd."""
    dynamics: Annotated[str, reads(_dynamics, lambda: words(*_dynamics_names()))] = "langevin"
    """The dynamics in that potential."""
    drift: Annotated[tuple[str, ...] | None, reads(list_of(fields.text), many(SCALAR))] = None
    """The drift of an Itô SDE, in y1..yd."""
    diffusion: Annotated[
        tuple[tuple[str, ...], ...] | None, reads(list_of(list_of(fields.text)), many(many(SCALAR)))
    ] = None
    """Its diffusion: a row for each coordinate, a column for each noise."""
    chain: Chain | None = None
    fluid: Fluid | None = None
    period: Annotated[
        float | tuple[float | None, ...] | None, reads(_period, many({"type": ["number", "string", "null"]}))
    ] = None
    """One period for all coordinates, or one each (null: not periodic)."""
    beta: Positive = 1.0
    """The inverse temperature."""
    gamma: Positive = 1.0
    """The friction."""
    mass: Annotated[Any, reads(_mass, many(many(SCALAR)))] = 1.0
    """A number, a diagonal or a matrix."""
    parameters: Annotated[dict[str, float], reads(_parameters, fields.by_name(SCALAR))] = {}  # noqa: RUF012
    """Named constants for the expressions."""

    @model_validator(mode="before")
    @classmethod
    def _numbers_from_parameters(cls, data: Any) -> Any:
        if not isinstance(data, Mapping) or not data.get("parameters"):
            return data
        given = fields.at("parameters", _parameters, data["parameters"])
        values = {identifier(name): value for name, value in given.items()}

        def resolve(entry: Any) -> Any:
            if fields.is_list(entry):
                return [resolve(inner) for inner in fields.entries(entry)]
            return entry if entry is None or str(entry).lower() == "none" else constant(fields.text(entry), values)

        return {key: fields.at(key, resolve, entry) if key in NUMERIC_KEYS else entry for key, entry in data.items()}

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(part is not None for part in (self.potential, self.drift, self.chain, self.fluid)) != 1:
            raise ValueError("give exactly one of potential, drift, chain and fluid")
        for key in sorted(self.model_fields_set - SYSTEMS[self.kind].keys - {"parameters"}):
            if getattr(self, key) != type(self).model_fields[key].default:
                raise InnerError(f"has no meaning for this kind of system ({self.kind}); remove it", key)
        if self.drift is not None and self.diffusion is None:
            raise InnerError("is missing: an SDE needs a diffusion, such as [[1]]", "diffusion")
        if not self.letters and not isinstance(self.mass, float):
            raise InnerError("must be one number: all particles are alike", "mass")
        return self

    @property
    def kind(self) -> str:
        return next((key for key in ("drift", "chain", "fluid") if getattr(self, key) is not None), self.dynamics)

    @property
    def letters(self) -> str:
        return SYSTEMS[self.kind].letters


class Initial(Section):
    """Where every replica starts. What is left out is drawn from the Gibbs measure."""

    q: Reals = ()
    p: Reals = ()
    y: Reals = ()
