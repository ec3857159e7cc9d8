"""Which schemes and estimators a study gets, and its cells."""

from mpflow.batches.sizing import sized
from mpflow.dynamics import dynamics_of, physics_of
from mpflow.dynamics.systems.base import Dynamics
from mpflow.errors import StudyError
from mpflow.records.cell import Cell
from mpflow.records.schedule import Schedule
from mpflow.registry import ESTIMATORS
from mpflow.study import Study
from mpflow.study.names import nearest, pairs_with
from mpflow.study.schema import located

_DEFAULT_ESTIMATORS = ("mp2-sliding", "mp1-sliding", "static")  # the first that works


class Grid:
    """A study's system, with the estimators of each of its schemes. Pairs that do not exist are left out."""

    def __init__(self, study: Study) -> None:
        self.study, self.physics = study, physics_of(study)
        with located(study):
            self.dynamics = dynamics_of(study)
        self.pairings: dict[str, tuple[str, ...]] = {}
        for scheme in study.schemes or (self.dynamics.default_scheme,):
            wanted = study.estimators or (default_estimator(self.dynamics, scheme),)
            # Sorted, so that their order in the study does not alter a batch.
            if estimators := tuple(sorted(name for name in wanted if pairs_with(name, scheme))):
                self.pairings[scheme] = estimators
        self.estimators = [ESTIMATORS[name] for name in dict.fromkeys(sum(self.pairings.values(), ()))]

    @property
    def uses_window(self) -> bool:
        """Where replicas are cut into segments, the window also sets their length."""
        return self.dynamics.ensemble.most_segments > 1 or any(one.uses_window for one in self.estimators)

    def _cell(self, scheme: str, timestep: float) -> Cell:
        """What the estimators do not use stays out of the cell, so that changing it computes nothing again."""
        study, names, segments = self.study, self.pairings[scheme], self.dynamics.ensemble.most_segments
        assert study.time
        used = [ESTIMATORS[name] for name in names]
        window = study.window if study.window and (segments > 1 or any(one.uses_window for one in used)) else 0
        schedule = Schedule.from_times(timestep, study.burn_in or 0, study.time, window, segments)
        if any(one.sliding for one in used) and not schedule.window_fits:
            problem = f"leaves a sliding estimator no time origins in a run of time {study.time:g}"
            raise StudyError(f"{problem}; shorten it or raise `time`", ("window",))
        eta = study.eta if study.eta and any(one.drives for one in used) else 0.0
        return Cell(self.physics, scheme, names, schedule, study.seed, eta)

    def _cells(self) -> list[Cell]:
        with located(self.study):
            return [self._cell(scheme, h) for scheme in self.pairings for h in self.study.timesteps or ()]

    def cells(self) -> list[Cell]:
        """Of a study whose lengths and timesteps are known."""
        return [sized(cell) for cell in self._cells()]

    def check(self) -> None:
        """Everything that can be refused before any work."""
        study, dynamics = self.study, self.dynamics
        with located(study):
            for index, scheme in enumerate(study.schemes):
                if scheme not in dynamics.schemes:
                    problem = f"{scheme} does not integrate this kind of system; use {', '.join(dynamics.schemes)}"
                    raise StudyError(problem, ("schemes", index))
            for estimator in self.estimators:
                if why := estimator.refusal(dynamics):
                    raise StudyError(f"{estimator.name} {why}", ("estimators",))
            if isinstance(study.eta, tuple) and len(study.eta) != len(forcings := dynamics.labels["forcing"]):
                raise StudyError(
                    f"has {len(study.eta)} entries for {len(forcings)} forcing(s); give one for each", ("eta",)
                )
            if study.time and study.window:
                self._cells()
            self._check_reference()

    def _check_reference(self) -> None:
        forcings = self.dynamics.labels["forcing"]
        observables = [*self.dynamics.labels["observable"], *(one.observable for one in self.dynamics.derived)]

        def require(name: str, kind: str, known: list[str], *above: str) -> None:
            if name not in known:
                problem = f"there is no such {kind}{nearest(name, known)}; the study has {', '.join(known[:12])}"
                raise StudyError(problem, ("reference", *above, name))

        for name, value in self.study.reference.items():
            if isinstance(value, dict):
                require(name, "forcing", forcings)
                for inner in value:
                    require(inner, "observable", observables, name)
            elif len(forcings) > 1:
                raise StudyError("with several forcings, write {forcing: {observable: value}}", ("reference", name))
            else:
                require(name, "observable", observables)


def checked(study: Study) -> Grid:
    (grid := Grid(study)).check()
    return grid


def default_estimator(dynamics: Dynamics, scheme: str) -> str:
    """If none works, the least demanding weight, whose refusal then says why."""
    usable = (name for name in _DEFAULT_ESTIMATORS if pairs_with(name, scheme))
    return next((name for name in usable if not ESTIMATORS[name].refusal(dynamics)), _DEFAULT_ESTIMATORS[1])
