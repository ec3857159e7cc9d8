"""A study's expressions, parsed over its own coordinates and constants."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from mpflow.errors import Key, StudyError
from mpflow.study import fields, limits
from mpflow.study.expressions import ExpressionError, identifier, names_in
from mpflow.study.fluid_equations import fluid_expressions, names_in_observables, names_of_a_particle
from mpflow.study.language import FREE_INDEX, Language, Walker
from mpflow.study.names import nearest
from mpflow.study.system import Initial, System, Walls, by_identifier
from mpflow.study.tables import TableFunction, energy_tables
from mpflow.symbolic import Array, Expr, RunTimeParameter, Symbol, coordinates, evaluate, number
from mpflow.symbolic.indices import SITE
from mpflow.symbolic.splines import Spline

_BATH = ("beta", "gamma", "mass")
Names = str | Mapping[str, Symbol]  # the letters of the coordinates that an expression may hold, or else its variables


@dataclass(frozen=True)
class Shift:
    """The derivatives of these keys in one parameter. That of the mass has the shape in which the mass was given."""

    beta: float
    gamma: float
    mass: Array


@dataclass(frozen=True)
class Equations:
    """A study's expressions, in which constants are numbers, except those in `varied`, whose sensitivity is asked.

    Where indices are kept as loops, a vector has one component, which is written for any site.
    """

    is_looped: bool
    dimension: int
    system: dict[str, Expr]  # by study key, such as potential, drift, bond or pair
    forcings: dict[str, tuple[Expr, ...] | Symbol]  # components, or a parameter
    observables: dict[str, Expr]
    varied: dict[Symbol, Expr]
    shifts: dict[Symbol, Shift]
    walls: dict[Symbol, Walls]
    splines: tuple[Spline, ...]  # of the tables that the expressions use

    def fix(self, expression: Expr) -> Expr:
        """The expression at the parameters' values."""
        return sp.sympify(expression, strict=True).xreplace(self.varied)


class _Reader:
    """Parses the expressions of one system. `written` has the text of those numeric keys that hold a parameter."""

    def __init__(
        self, system: System, dimension: int, is_looped: bool, varied: set[str], scanned: Iterable[str], written: Any
    ) -> None:
        self.system, self.dimension, self.is_looped = system, dimension, is_looped
        self.size = dimension if system.chain and is_looped else system.size
        values: dict[str, float] = {"size": system.size} if system.size else {}
        if has_bath := "beta" in system.keys:
            values |= {"beta": system.beta, "gamma": system.gamma}
        if "mass" in system.keys and isinstance(system.mass, float):
            values["mass"] = system.mass
        self.of_propulsion = []
        for key in ("speed", "persistence") if system.fluid and system.fluid.active else ():
            with suppress(ValueError):  # it is written with the parameters
                values[key] = fields.real(getattr(system.fluid and system.fluid.active, key))
                if key not in system.parameters and key not in system.definitions:
                    self.of_propulsion.append(key)
        taken = {*map(identifier, system.variables or ()), *by_identifier(system.definitions)}
        values = {name: value for name, value in values.items() if name not in taken}
        self.numbers = {name: number(value) for name, value in (values | by_identifier(system.parameters)).items()}
        turned = [name for name in map(identifier, scanned) if name in self.numbers.keys() - {"size"}]
        scanned_numbers = {name: RunTimeParameter(name, value := float(self.numbers[name]), value) for name in turned}
        self.varied = {sp.Symbol(name): scanned_numbers.get(name, self.numbers.get(name)) for name in sorted(varied)}
        self.symbols = self.numbers | scanned_numbers | {symbol.name: symbol for symbol in self.varied}

        positions = coordinates(system.letters[:1], 1 if is_looped else dimension)
        given = system.period if isinstance(system.period, tuple) else [system.period] * len(positions)
        periods = {q: period for q, period in zip(positions, given, strict=True) if period}
        roles = energy_tables(system)
        self.tables = {
            name: TableFunction(name, table, periods, roles.get(name))
            for name, table in by_identifier(system.tables).items()
        }
        self.language = Language(self.numbers, by_identifier(system.definitions), self.tables, self.size, is_looped)
        self.bath = {key: self._in_parameters(key, written) for key in (_BATH if has_bath else ())}
        followed = (key for key in self.bath if key in written and key in values and key not in system.parameters)
        self.symbols |= {key: self.bath[key].item() for key in followed if key not in varied}

    def _in_parameters(self, key: str, written: Mapping[str, Any]) -> Array:
        def read(entry: Any) -> Any:
            if fields.is_list(entry):
                return [read(inner) for inner in fields.entries(entry)]
            return Walker(self.language, self.symbols, "").parse(fields.text(entry))

        if key in self.symbols and key not in self.system.parameters and self.symbols[key] in self.varied:
            return np.array(self.symbols[key], object)
        return np.array(read(written.get(key, getattr(self.system, key))), object)

    def shift(self, parameter: Symbol) -> Shift:
        def slope(entry: Expr) -> float:
            return float(evaluate(entry.diff(parameter).xreplace(self.varied), {}))

        beta, gamma, mass = (np.vectorize(slope, [float])(self.bath.get(key, sp.S.Zero)) for key in _BATH)
        return Shift(float(beta), float(gamma), mass)

    def names(self, letters: str) -> dict[str, Symbol]:
        """The names of the coordinates with these letters, unless they go by their index alone."""
        named: dict[str, Symbol] = {}
        for letter in "" if self.is_looped else letters:
            own = coordinates(letter, self.dimension)
            prefix = "" if letter == self.system.letters[0] else f"{letter}_"
            named |= {identifier(prefix + name): q for name, q in zip(self.system.variables or (), own, strict=False)}
            named |= {q.name: q for q in own}
        return named

    def parse(self, text: str, letters: Names, key: Key, site: Expr | None = None) -> Expr:
        names = self.names(letters) if isinstance(letters, str) else dict(letters)
        for group in ("parameters", "definitions"):
            if clash := names.keys() & getattr(self.system, group).keys():
                raise StudyError("this name is a coordinate; choose another", ("system", group, min(clash)))
        shown = [name for name, q in names.items() if name != q.name or not isinstance(letters, str)] or list(names)
        listed = (
            ", ".join(shown) if len(shown) < (9 if isinstance(letters, str) else 20) else f"{shown[0]} to {shown[-1]}"
        )
        indexed = letters if isinstance(letters, str) else ""
        listed = ", ".join(f"{letter}[{FREE_INDEX}]" for letter in indexed) if self.size and indexed else listed
        hint = "constants go under system.parameters"
        if listed:
            hint = f"here the coordinates are {listed}, and {hint}"
        try:  # first with numbers, which shows any overflow
            fixed = Walker(self.language, self.numbers | names, hint, indexed, site).parse(text)
            if self.symbols == self.numbers:
                return fixed
            return Walker(self.language, self.symbols | names, hint, indexed, site).parse(text)
        except ExpressionError as error:
            raise StudyError(str(error), key) from None

    def vector(self, texts: Sequence[str], letters: Names, *key: str | int) -> tuple[Expr, ...]:
        """Parse the components of a vector. With a `size`, one expression stands for every component."""
        if self.is_looped:
            return (self.parse(texts[0], letters, key, SITE),)
        sites = [sp.Integer(row + 1) if self.system.size else None for row in range(self.dimension)]
        if len(texts) == 1 and self.dimension > 1:
            return tuple(self.parse(texts[0], letters, key, site) for site in sites)
        return tuple(self.parse(text, letters, (*key, row), sites[row]) for row, text in enumerate(texts))

    def diffusion(self) -> tuple[tuple[Expr, ...], ...]:
        given, letter, key = self.system.diffusion, self.system.letters[0], ("system", "diffusion")
        if isinstance(given, dict):
            return tuple(map(tuple, sp.diag(*self.vector(given["diagonal"], letter, *key, "diagonal")).tolist()))
        rows = enumerate(given)
        return tuple(tuple(self.parse(text, letter, (*key, i, j)) for j, text in enumerate(row)) for i, row in rows)

    def system_expressions(self) -> dict[str, Expr]:
        system, (r, q) = self.system, sp.symbols("r q")
        if system.chain:
            return {
                "bond": self.parse(system.chain.bond, {"r": r}, ("system", "chain", "bond")),
                "onsite": self.parse(system.chain.onsite, {"q": q}, ("system", "chain", "onsite")),
            }
        if system.fluid:
            return fluid_expressions(system.fluid, self.parse, {key: self.symbols[key] for key in self.of_propulsion})
        terms = {
            name: {key: self.parse(text, {}, ("system", "terms", name, key)) for key, text in arguments.items()}
            for name, arguments in system.terms.items()
        }
        if system.potential:
            force = self.vector(system.force, "q", "system", "force") if system.force else ()
            potential = self.parse(system.potential, "q", ("system", "potential"))
            return {"potential": potential, "force": force, "terms": terms}
        drift = self.vector(system.drift or (), "y", "system", "drift")
        return {"drift": drift, "diffusion": self.diffusion(), "terms": terms}

    def walls(self) -> dict[Symbol, Walls]:
        """The walls of each coordinate. The bare letter stands for all coordinates."""
        letter, found = self.system.letters[:1], dict[Symbol, Walls]()
        names, every = self.names(letter), coordinates(letter, 1 if self.is_looped else self.dimension)
        for name, walls in self.system.bounds.items():
            if identifier(name) not in (*names, letter):
                known = [*names, letter]
                problem = f"is no coordinate{nearest(name, known)}; use {', '.join(known[-9:])}"
                raise StudyError(problem, ("system", "bounds", name))
            for q in [names[identifier(name)]] if identifier(name) in names else every:
                period = self.system.period
                if period[every.index(q)] if isinstance(period, tuple) else period:
                    raise StudyError("is periodic, so it has no walls; remove one", ("system", "bounds", name))
                found |= {q: walls} if walls != (None, None) else {}
        return found


def read_equations(
    system: System,
    forcings: Mapping[str, tuple[str, ...] | dict[str, str]],
    observables: Mapping[str, str],
    initial: Initial,
    scanned: Iterable[str],
    written: Mapping[str, Any],
) -> Equations:
    """Parse all the expressions of a study, and check that their lengths agree."""
    parameters = {name: identifier(entry["parameter"]) for name, entry in forcings.items() if isinstance(entry, dict)}
    vectors = {name: entry for name, entry in forcings.items() if isinstance(entry, tuple)}
    dimension, lists = _dimension(system, vectors), _lists(system, vectors)
    is_looped = _is_looped(system, lists)
    if system.chain and observables:
        dimension, lists, is_looped = _sites_of_a_chain(system.chain.sites, vectors), {}, True
    _check_lengths(system, lists, initial, dimension)
    known = [name for name in _Reader(system, dimension, is_looped, set(), (), {}).numbers if name != "size"]
    for name, parameter in parameters.items():
        if parameter not in known:
            problem = f"no parameter {parameter[:60]!r}{nearest(parameter, known)}; name one of system.parameters"
            raise StudyError(f"{problem}, or beta, gamma or a single mass", ("forcings", name, "parameter"))

    reader = _Reader(system, dimension, is_looped, set(parameters.values()), scanned, written)
    pushed: Names = system.process.letters
    observed: Names = system.process.letters
    if system.fluid:
        has_momenta = "mass" in system.keys
        pushed, observed = (names(system.fluid, has_momenta) for names in (names_of_a_particle, names_in_observables))
    parsed: dict[str, tuple[Expr, ...] | Symbol] = {
        name: reader.vector(vectors[name], pushed, "forcings", name) if name in vectors else sp.Symbol(parameters[name])
        for name in forcings
    }
    return Equations(
        is_looped,
        dimension,
        reader.system_expressions(),
        parsed,
        {name: reader.parse(text, observed, ("observables", name)) for name, text in observables.items()},
        reader.varied,
        {parameter: reader.shift(parameter) for parameter in reader.varied},
        reader.walls(),
        tuple(spline for table in reader.tables.values() for spline in table.splines),
    )


def _sites_of_a_chain(sites: int, vectors: Mapping[str, tuple[str, ...]]) -> int:
    """The size of a chain whose own forcings and observables are written with indices, as a lattice's are."""
    if sites > limits.SIZE:
        problem = f"with its own forcing and observables, a chain has at most {limits.SIZE}; use `measure: conductance`"
        raise StudyError(problem, ("system", "chain", "sites"))
    for name, vector in vectors.items():
        if len(vector) > 1:
            raise StudyError("of a chain is one expression for all sites, in q[i], p[i] and i", ("forcings", name))
    return sites


def _dimension(system: System, vectors: Mapping[str, tuple[str, ...]]) -> int:
    if system.fluid:
        return system.fluid.dimension
    if system.size or system.variables or system.potential is None:
        return system.size or len(system.variables or system.drift or ())
    try:
        names = set().union(*map(names_in, [system.potential, *system.definitions.values()]))
    except ExpressionError as error:
        raise StudyError(str(error), ("system", "potential")) from None
    indices = [int(name[1:10]) for name in names if re.fullmatch(r"q[0-9]+", name)]
    # With no forcing to count, a list of masses or periods may show coordinates that the potential leaves free.
    lists = vectors.values() or [entry for entry in (system.mass, system.period) if isinstance(entry, tuple)]
    dimension = max([1, *indices, *map(len, lists), len(system.force or ())])
    if dimension > limits.DIMENSION:
        problem = f"the dimension {dimension} is beyond the limit of {limits.DIMENSION}"
        raise StudyError(f"{problem}; for more, use system.size and indices", ("system", "potential"))
    return dimension


def _lists(system: System, vectors: Mapping[str, tuple[str, ...]]) -> dict[Key, int]:
    """The length of each key that has an entry for each coordinate."""
    shared: dict[Key, Any] = {("forcings", name): vector for name, vector in vectors.items()}
    shared |= {("system", key): getattr(system, key) for key in ("drift", "force")}
    lists: dict[Key, Any] = {key: one for key, one in shared.items() if not (system.size and len(one or ()) == 1)}
    lists |= {("system", key): getattr(system, key) for key in ("variables", "mass", "period", "diffusion")}
    if isinstance(system.diffusion, dict) and len(system.diffusion["diagonal"]) > 1:
        lists["system", "diffusion"] = system.diffusion["diagonal"]
    return {key: len(value) for key, value in lists.items() if isinstance(value, tuple)}


def _is_looped(system: System, lists: Mapping[Key, int]) -> bool:
    if (system.size or 0) <= limits.UNROLLED:
        return False
    singled = [*lists, *(("system", "bounds", name) for name in system.bounds if name != system.letters[0])]
    if singled and (system.size or 0) > limits.DIMENSION:
        problem = (
            f"is for a `size` of at most {limits.DIMENSION}; beyond, give one value or one expression for all sites"
        )
        raise StudyError(problem, singled[0])
    return not singled


def _check_lengths(system: System, lists: Mapping[Key, int], initial: Initial, dimension: int) -> None:
    lists = dict(lists)
    for letter in "qpy":
        if point := getattr(initial, letter):
            if letter not in system.letters:
                raise StudyError("this kind of system cannot start from that; remove it", ("initial", letter))
            lists["initial", letter] = dimension if system.size and len(point) == 1 else len(point)
    for key, length in lists.items():
        if length != dimension:
            raise StudyError(f"has {length} entries for {dimension} coordinate(s); give one for each", key)
    if isinstance(system.diffusion, tuple) and len({len(row) for row in system.diffusion}) > 1:
        raise StudyError("its rows differ in length; each needs one entry for each noise", ("system", "diffusion"))
