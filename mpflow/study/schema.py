"""The one definition of a study: its keys, their defaults, and the checks that need no mathematics."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import PrivateAttr, ValidationError

from mpflow.errors import StudyError
from mpflow.records.doubt import Doubt
from mpflow.records.method import AUTO
from mpflow.registry import SCHEMES, SYSTEMS
from mpflow.study import ambiguities, fields, limits, names
from mpflow.study.equations import Equations, read_equations
from mpflow.study.expressions import identifier, names_in
from mpflow.study.fields import SCALAR, Section, by_name, list_of, many, named, one_of, or_auto, reads, words
from mpflow.study.system import NUMERIC_KEYS, Initial, System
from mpflow.study.text import Provenance, read_file, read_text

Forcing = tuple[str, ...] | dict[str, str]

_FORCING = {"anyOf": [many(SCALAR), {"type": "object", "properties": {"parameter": {"type": "string"}}}]}
_MEASURES = ("mobility", "viscosity", "conductance")
_EXACT = ("auto", "always", "never")


def _forcing(value: Any) -> Forcing:
    if not isinstance(value, Mapping):
        return list_of(fields.text)(value)
    if list(value) != ["parameter"]:
        raise ValueError("expected a list of components, or {parameter: NAME}; several forcings go under `forcings`")
    return {"parameter": fields.at("parameter", fields.text, value["parameter"])}


def _observables(value: Any) -> dict[str, str]:
    if not isinstance(value, Mapping):  # bare expressions name themselves
        value = {text: text for text in list_of(fields.text, limits.RESPONSES)(value)}
    return named(fields.text)(value)


def _reference(value: Any) -> Any:
    return named(fields.real)(value) if isinstance(value, Mapping) else fields.real(value)


def _strengths(value: Any) -> Any:
    return list_of(fields.positive, limits.RESPONSES)(value) if fields.is_list(value) else fields.positive(value)


_schemes = list_of(lambda value: names.scheme_name(fields.text(value)), limits.CELLS, distinct=True)
_estimators = list_of(lambda value: names.estimator_name(fields.text(value)), limits.CELLS, distinct=True)
_timesteps = or_auto(list_of(fields.positive, limits.CELLS, distinct=True))
Count = Annotated[int | None, reads(fields.whole(2, limits.REPLICAS), SCALAR)]
Duration = Annotated[float | None, reads(or_auto(fields.positive), SCALAR)]


class Study(Section):
    """A system, what pushes it, what is observed, and how to estimate the response.

    Build one from the keys of a study file, ``Study(system={...}, ...)``, or with `from_file`.
    A key that is None is chosen when the study is run.

    Args:
        **keys: Those of a study file. Expressions may be text, numbers or sympy objects.

    Raises:
        StudyError: If a key is unknown, missing or unsound. The message names it.
    """

    system: System
    forcing: Annotated[Forcing | None, reads(_forcing, _FORCING)] = None
    """The components of F, or {parameter: NAME}."""
    forcings: Annotated[dict[str, Forcing] | None, reads(named(_forcing), by_name(_FORCING))] = None
    """Several forcings by name, measured on the same trajectories."""
    observables: Annotated[dict[str, str] | None, reads(_observables, {"anyOf": [by_name(SCALAR), many(SCALAR)]})] = (
        None
    )
    """The functions f whose response is wanted, by name."""
    measure: Annotated[str | None, reads(one_of(*_MEASURES), words(*_MEASURES))] = None
    """A transport coefficient, in place of forcing and observables."""
    schemes: Annotated[tuple[str, ...], reads(_schemes, lambda: many(words(*SCHEMES)))] = ()
    """The integrators; by default BACAB, or taylor2."""
    estimators: Annotated[tuple[str, ...], reads(_estimators, lambda: many(words(AUTO, *names.estimator_names())))] = ()
    """The estimators, or auto for the cheapest; by default the sliding martingale product of each scheme's order."""
    timesteps: Annotated[tuple[float, ...] | None, reads(_timesteps, many(SCALAR))] = None
    """The timesteps, or auto. Three or more give the limit h → 0."""
    replicas: Count = None
    """Exactly this many replicas for each scheme and timestep."""
    tolerance: Annotated[float | None, reads(fields.positive, SCALAR)] = None
    """In place of replicas: run until every standard error is below this."""
    max_replicas: Count = None
    """The most replicas that a tolerance may use for each scheme and timestep."""
    time: Duration = None
    """The time that each replica runs after its burn-in, or auto."""
    window: Duration = None
    """The lag up to which correlations count in full, or auto."""
    burn_in: Annotated[float | None, reads(or_auto(fields.not_negative), SCALAR)] = None
    """The time that each replica runs before anything is recorded, or auto."""
    eta: Annotated[float | tuple[float, ...] | None, reads(or_auto(_strengths), many(SCALAR))] = None
    """The strength of the forcing for nemd: one number, one for each forcing, or auto."""
    seed: Annotated[int, reads(fields.whole(0, 2**128), SCALAR)] = 1
    """The same seed gives the same digits."""
    initial: Initial = Initial()
    reference: Annotated[dict[str, Any], reads(named(_reference), by_name({"anyOf": [SCALAR, by_name(SCALAR)]}))] = {}  # noqa: RUF012
    """Known responses: {observable: value}, or {forcing: {observable: value}}."""
    exact: Annotated[str, reads(one_of(*_EXACT), words(*_EXACT))] = "auto"
    """Whether a run also computes exact values; auto does so when they are cheap."""

    _source: Provenance = PrivateAttr(default_factory=Provenance)
    _equations: Equations = PrivateAttr()
    _written_diffusion: Any = PrivateAttr(None)

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise _first_problem(error) from None
        _check_forcings(self)
        _check_parameters_stay_fixed(self, keys["system"])
        _check_sizes(self)
        with located(self):
            self._equations = read_equations(self.system, self.named_forcings, self.observables or {}, self.initial)
        self._written_diffusion = keys["system"].get("diffusion") if isinstance(keys["system"], Mapping) else None

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """Read a study from a file.

        Args:
            path: A YAML or JSON file in UTF-8, UTF-16 or Latin-1. Its stem is the study's `name`.
        """
        return cls._from_data(*read_file(Path(path)))

    @classmethod
    def from_text(cls, text: str) -> Self:
        """Read a study from text.

        Args:
            text: What a study file would hold.
        """
        return cls._from_data(*read_text(text, "study"))

    @classmethod
    def _from_data(cls, data: Any, source: Provenance) -> Self:
        try:
            if not isinstance(data, Mapping):
                raise StudyError("a study needs the keys system, forcing and observables; `mpflow init` writes one")
            study = cls(**{str(key): value for key, value in data.items()})
        except StudyError as error:
            raise source.locate(error) from None
        study._source = source
        return study

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some keys changed.

        Args:
            **changes: New values of whole keys. None restores a key's default.
        """
        copy = self._from_data(self.to_dict() | changes, self._source)
        if "system" not in changes:
            copy._written_diffusion = self._written_diffusion
        return copy

    def to_dict(self) -> dict[str, Any]:
        """The keys as plain data, from which the same study can be built again."""
        keys = self.model_dump(exclude_none=True)
        taken = SYSTEMS[self.system.kind].keys | {"parameters"}
        keys["system"] = {key: value for key, value in keys["system"].items() if key in taken and value != {}}
        keys["initial"] = {letter: point for letter, point in keys["initial"].items() if point}
        return {key: value for key, value in keys.items() if value not in ([], {})}

    @property
    def name(self) -> str:
        """The file's stem."""
        return Path(self._source.file).stem or "study"

    @property
    def named_forcings(self) -> dict[str, Forcing]:
        return {"F": self.forcing} if self.forcing else self.forcings or {}


StudyLike = Study | Mapping[str, Any] | str | os.PathLike[str]


def load(study: StudyLike) -> Study:
    if isinstance(study, Study):
        return study
    if isinstance(study, str | os.PathLike):
        return Study.from_file(study)
    return Study._from_data(study, Provenance())


def equations_of(study: Study) -> Equations:
    return study._equations


def ambiguities_of(study: Study) -> tuple[Doubt, ...]:
    return (*ambiguities.flat_diffusion(study._written_diffusion), *ambiguities.undefined_constants(study.to_dict()))


@contextmanager
def located(study: Study) -> Iterator[None]:
    """Adds the file and line to errors that later layers find in this study."""
    try:
        yield
    except StudyError as error:
        key = error.key
        if study.forcing and key[:1] == ("forcings",):
            key = ("forcing", *key[2:])
        raise study._source.locate(StudyError(error.problem, key, error.place)) from None


def _first_problem(error: ValidationError) -> StudyError:
    first = error.errors(include_input=False)[0]
    if first["type"] == "missing":
        return StudyError("this key is required; add it", first["loc"])
    cause = first.get("ctx", {}).get("error", first["msg"])
    return StudyError(str(cause), (*first["loc"], *getattr(cause, "key", ())))


def _check_forcings(study: Study) -> None:
    if study.forcing and study.forcings:
        raise StudyError("give `forcing` or `forcings`, not both", ("forcings",))
    allowed = SYSTEMS[study.system.kind].measures
    if study.measure not in allowed and (study.measure or not study.system.letters):
        remedy = f"`measure: {' or '.join(allowed)}`" if allowed else "`forcing` and `observables`"
        raise StudyError(f"this kind of system takes {remedy}", ("measure",))
    for key, given in (("forcing", study.named_forcings), ("observables", study.observables)):
        if study.measure and given:
            raise StudyError("`measure` stands for the forcing and observables; remove one or the other", (key,))
        if not study.measure and not given:
            raise StudyError("this key is required, unless `measure` is given; add it", (key,))


def _check_parameters_stay_fixed(study: Study, system: Any) -> None:
    """A parameter inside beta, gamma, mass or period would add a term to the derivative that we do not compute."""
    varied = {identifier(entry["parameter"]) for entry in study.named_forcings.values() if isinstance(entry, dict)}

    def used(value: Any) -> set[str]:
        if fields.is_list(value):
            return set().union(*map(used, fields.entries(value)))
        return set() if value is None else names_in(fields.text(value))

    for key in NUMERIC_KEYS if varied and isinstance(system, Mapping) else ():
        if both := varied & used(system.get(key)):
            problem = f"holds {min(both)}, whose sensitivity is asked; write a number, or use {{parameter: beta}}"
            raise StudyError(problem, ("system", key))


def _check_sizes(study: Study) -> None:
    if study.replicas and study.tolerance:
        raise StudyError("give `replicas` or `tolerance`, not both; `max_replicas` caps a tolerance", ("tolerance",))
    if study.max_replicas and not study.tolerance:
        raise StudyError("only caps a `tolerance`; use `replicas` for a fixed number", ("max_replicas",))
    if len(study.schemes) * len(study.timesteps or ()) > limits.CELLS:
        raise StudyError(f"schemes × timesteps is beyond the limit of {limits.CELLS}; split the study", ("timesteps",))
    if len(study.named_forcings) * len(study.observables or ()) > limits.RESPONSES:
        raise StudyError(f"forcings × observables is beyond the limit of {limits.RESPONSES}", ("observables",))
    if study.window and study.time and study.window > study.time:
        raise StudyError(f"is longer than the run (time {study.time:g}); shorten it or raise `time`", ("window",))
    for key in ("time", "window", "burn_in") if study.timesteps else ():
        length, steps = getattr(study, key), study.timesteps or ()
        if length and length < max(steps) and key != "burn_in":
            raise StudyError(f"is shorter than the timestep {max(steps):g}; lengthen it", (key,))
        if length and length / min(steps) > limits.STEPS:
            raise StudyError(f"needs more than the limit of {limits.STEPS:.0e} steps of {min(steps):g}", (key,))
    if AUTO in study.estimators and len(study.estimators) > 1:
        raise StudyError(
            "auto chooses among the others, so it stands alone; run them as another study", ("estimators",)
        )
    pairs = [names.pairs_with(estimator, scheme) for estimator in study.estimators for scheme in study.schemes]
    if pairs and not any(pairs):
        problem = f"{study.estimators[0]} needs a second-order scheme, such as BACAB or taylor2; add one to `schemes`"
        raise StudyError(problem, ("estimators",))
