"""A study's expressions, parsed over its own coordinates and constants."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp

from mpflow.errors import Key, StudyError
from mpflow.registry import SYSTEMS
from mpflow.study import limits
from mpflow.study.expressions import ExpressionError, identifier, names_in, parse
from mpflow.study.names import nearest
from mpflow.study.system import Initial, System
from mpflow.symbolic import Expr, Symbol, coordinates, number


@dataclass(frozen=True)
class Equations:
    """Constants are numbers here, except those in `varied`, whose sensitivity is asked."""

    dimension: int
    system: dict[str, Expr]  # by study key: potential, drift, diffusion, bond, onsite, pair
    forcings: dict[str, tuple[Expr, ...] | Symbol]  # components, or a parameter
    observables: dict[str, Expr]
    varied: dict[Symbol, Expr]

    def fix(self, expression: Expr) -> Expr:
        """The expression at the parameters' values."""
        return sp.sympify(expression, strict=True).xreplace(self.varied)


class _Scope:
    def __init__(self, system: System, varied: set[str]) -> None:
        values = {identifier(name): value for name, value in system.parameters.items()}
        if "beta" in SYSTEMS[system.kind].keys:
            values |= {"beta": system.beta, "gamma": system.gamma}
        self.constants = {name: number(value) for name, value in values.items()}
        self.varied = {name: sp.Symbol(name) for name in sorted(varied)}

    def parse(self, text: str, variables: tuple[Symbol, ...], key: Key) -> Expr:
        names = {variable.name: variable for variable in variables}
        if clash := names.keys() & self.constants.keys():
            raise StudyError("this name is a coordinate; choose another", ("system", "parameters", min(clash)))
        listed = ", ".join(names) if len(names) < 9 else f"{variables[0]} to {variables[-1]}"
        hint = f"here the coordinates are {listed}, and constants go under system.parameters"
        try:
            fixed = parse(text, self.constants | names, hint)  # first with numbers, which shows any overflow
            return parse(text, self.constants | self.varied | names, hint) if self.varied else fixed
        except ExpressionError as error:
            raise StudyError(str(error), key) from None


def read_equations(
    system: System,
    forcings: Mapping[str, tuple[str, ...] | dict[str, str]],
    observables: Mapping[str, str],
    initial: Initial,
) -> Equations:
    parameters = {name: identifier(entry["parameter"]) for name, entry in forcings.items() if isinstance(entry, dict)}
    vectors = {name: entry for name, entry in forcings.items() if isinstance(entry, tuple)}
    scope = _Scope(system, set(parameters.values()))
    known = [name for name in scope.constants if name != "gamma"]
    for name, parameter in parameters.items():
        if parameter not in known:
            problem = (
                f"no parameter {parameter[:60]!r}{nearest(parameter, known)}; name one of system.parameters, or beta"
            )
            raise StudyError(problem, ("forcings", name, "parameter"))

    dimension = _dimension(system, vectors)
    _check_lengths(system, vectors, initial, dimension)
    state = tuple(symbol for letter in system.letters for symbol in coordinates(letter, dimension))
    parsed: dict[str, tuple[Expr, ...] | Symbol] = {
        name: tuple(scope.parse(text, state, ("forcings", name, index)) for index, text in enumerate(vectors[name]))
        if name in vectors
        else scope.varied[parameters[name]]
        for name in forcings
    }
    return Equations(
        dimension,
        _system_expressions(system, scope, state[:dimension]),
        parsed,
        {name: scope.parse(text, state, ("observables", name)) for name, text in observables.items()},
        {symbol: scope.constants[name] for name, symbol in scope.varied.items()},
    )


def _system_expressions(system: System, scope: _Scope, positions: tuple[Symbol, ...]) -> dict[str, Expr]:
    r, q = sp.symbols("r q")
    if system.chain:
        return {
            "bond": scope.parse(system.chain.bond, (r,), ("system", "chain", "bond")),
            "onsite": scope.parse(system.chain.onsite, (q,), ("system", "chain", "onsite")),
        }
    if system.fluid:
        return {"pair": scope.parse(system.fluid.pair, (r,), ("system", "fluid", "pair"))}
    if system.potential:
        return {"potential": scope.parse(system.potential, positions, ("system", "potential"))}

    def vector(texts: tuple[str, ...], *key: str | int) -> tuple[Expr, ...]:
        return tuple(scope.parse(text, positions, ("system", *key, index)) for index, text in enumerate(texts))

    return {
        "drift": vector(system.drift or (), "drift"),
        "diffusion": tuple(vector(row, "diffusion", index) for index, row in enumerate(system.diffusion or ())),
    }


def _dimension(system: System, vectors: Mapping[str, tuple[str, ...]]) -> int:
    if system.potential is None:
        return len(system.drift or ())
    try:
        indices = [int(name[1:10]) for name in names_in(system.potential) if re.fullmatch(r"q[0-9]+", name)]
    except ExpressionError as error:
        raise StudyError(str(error), ("system", "potential")) from None
    # With no forcing to count, a list of masses or periods may show coordinates that the potential leaves free.
    lists = vectors.values() or [entry for entry in (system.mass, system.period) if isinstance(entry, tuple)]
    dimension = max([1, *indices, *map(len, lists)])
    if dimension > limits.DIMENSION:
        raise StudyError(
            f"the dimension {dimension} is beyond the limit of {limits.DIMENSION}", ("system", "potential")
        )
    return dimension


def _check_lengths(system: System, vectors: Mapping[str, tuple[str, ...]], initial: Initial, dimension: int) -> None:
    lists: dict[Key, object] = {("forcings", name): vector for name, vector in vectors.items()}
    lists |= {("system", key): getattr(system, key) for key in ("mass", "period", "diffusion")}
    for letter in "qpy":
        if point := getattr(initial, letter):
            if letter not in system.letters:
                raise StudyError("this kind of system cannot start from that; remove it", ("initial", letter))
            lists["initial", letter] = point
    for key, value in lists.items():
        if isinstance(value, tuple) and len(value) != dimension:
            raise StudyError(f"has {len(value)} entries for {dimension} coordinate(s); give one for each", key)
    noises = {len(row) for row in system.diffusion or ()}
    if len(noises) > 1:
        raise StudyError("its rows differ in length; each needs one entry for each noise", ("system", "diffusion"))
    if noises and max(noises) > dimension:
        problem = "has more noises than coordinates; give a square root of σσᵀ (its Cholesky factor) in its place"
        raise StudyError(problem, ("system", "diffusion"))
