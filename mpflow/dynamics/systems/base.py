"""What every kind of system tells the layers above it."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, ClassVar, Self

import sympy as sp

from mpflow.dynamics.ensembles import Ensemble, ManyReplicas
from mpflow.dynamics.equations import Mechanics, Operator, Vector
from mpflow.dynamics.relaxation import Probe
from mpflow.dynamics.step import Draws, State, Step
from mpflow.dynamics.tabulated import Visits
from mpflow.records.configuration import Configuration
from mpflow.registry import SCHEMES
from mpflow.study import Study
from mpflow.symbolic import Array, Expr, Symbol


class Ability(Enum):
    """What an estimator may need of a system."""

    WEIGHT = auto()  # the forcing is in the range of the noise
    SECOND_ORDER_WEIGHT = auto()  # and has the derivatives that the weight of order 2 takes
    CONJUGATE = auto()  # the steady state is known, and so is the conjugate response
    DRIVING = auto()  # a finite multiple of the forcing can be added to the step
    IN_TIME = auto()  # the forcing is the study's own at every instant, and not only in the steady state
    TANGENT = auto()  # the step and the observables have derivatives along a path
    GIBBS_CHANGE = auto()  # the steady state is a Gibbs measure, and stays one under the forcing


@dataclass(frozen=True)
class Response:
    """One reported number: the average over `pairs` of (forcing, observable), which symmetry makes equal."""

    forcing: str
    observable: str
    pairs: tuple[tuple[int, int], ...]
    explicit: int | None = None  # an observable whose mean is added, where f itself depends on η
    pool: int = 0  # which of the system's `pools` it is averaged over


@dataclass(frozen=True)
class Derived:
    """A further reported number: a function of the one response, given with its derivative."""

    observable: str
    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]


class Dynamics(ABC):
    """A system with its forcings F and observables f, whose responses are Lin(f) = d⟨f⟩/dη under the force ηF.

    Building one checks the study's mathematics, and raises StudyError if it is unsound.
    Other layers ask it what it can do, and never which kind it is.

    Attributes:
        name: The kind. For a system with a potential it is the value of `system.dynamics`.
        letters: Those of the coordinates in users' expressions, such as "qp".
        keys: The keys of `system` that it takes, beside `parameters`.
        measures: The values of `measure` that it takes.
        form: The class that `equations` returns, which decides the schemes that it is offered.
        default_scheme: The scheme of a study that names none.
        ensemble: How it gathers its samples.
        forcings: Each forcing's components.
        observables: Each observable less a typical value, so that sums do not cancel.
        offsets: Those values.
        responses: What is reported, by forcing and then by observable.
        lacks: Each ability that it does not have, with the reason and a remedy.
        pools: Where each particle keeps its own sums, the groups of them that responses are averaged over.
        pushed: For each of those, the particles that are read in a driven copy.
        bounds: A state beyond these has diverged.
        domain: So has one at which any of these expressions is not a number.
    """

    name: ClassVar[str]
    letters: ClassVar[str] = ""
    keys: ClassVar[frozenset[str]]
    measures: ClassVar[tuple[str, ...]] = ()
    form: ClassVar[type]
    default_scheme: str
    ensemble: Ensemble = ManyReplicas()
    has_monitors: ClassVar[bool] = False
    keeps_unread_coordinates: ClassVar[bool] = False  # or kernels drop what no result can feel

    forcings: list[tuple[Expr, ...]]
    observables: list[Expr]
    offsets: list[float]
    responses: list[Response]
    pools: Sequence[Array] = ()
    pushed: Sequence[Array] = ()
    always_kept: tuple[Symbol, ...] = ()  # in a kernel that drops the rest of what no result can feel
    derived: tuple[Derived, ...] = ()
    lacks: dict[Ability, str]
    bounds: dict[Symbol, float]
    domain: tuple[Expr, ...] = ()
    friction_rate: float = 0.0  # γ/m, where a splitting must resolve it
    settling_time: float = 0.0  # a floor for the automatic burn-in
    is_rough: bool = False  # whether a kink or a jump leaves the bias of order 1, whatever the scheme
    highest_weight: int = 2  # the order that a weight falls back on, where the next needs a missing derivative
    can_escape: bool = False  # whether it is about a bound state
    state_size: int = 0  # the numbers in one replica, where they are many
    remarks: tuple[str, ...] = ()  # what a user should know of how the study was read

    def __init__(self, study: Study) -> None:
        self.study = study
        self.lacks = {
            Ability.GIBBS_CHANGE: "needs a potential of a few coordinates; use mp2-sliding",
            Ability.TANGENT: "needs a system of a few coordinates; use mp2-sliding",
        }
        self.tuning: dict[str, Any] = {}
        self.bounds = {}

    @abstractmethod
    def equations(self, driven: bool) -> Any:
        """The equations of motion, as a `form`. With `driven` they also feel Σ strength(i) × forcing i."""

    @abstractmethod
    def start(self, draws: Draws) -> dict[Symbol, Array]:
        """The state before the burn-in: for each variable, an array with a value for each lane of `draws`."""

    @abstractmethod
    def safe_timestep(self) -> float:
        """A timestep that resolves the fastest motion."""

    @abstractmethod
    def linear_strength(self, forcing: int, time: float) -> float:
        """The η at which a forcing changes the paths by as much as their noise does, over that time."""

    def relaxation_time(self) -> float:
        """The slowest decay that the equations show and an observable can feel. 0 if they show none."""
        return 0.0

    def probes(self) -> Sequence[Probe]:
        """Functions of the coordinates that an observable can feel, which show a slow mode that f may hide."""
        return ()

    def with_probes(self) -> "Dynamics":
        """A copy for the pilot, with a response for each probe too."""
        return self

    def tuned(self, tuning: dict[str, Any]) -> Self:
        """A copy with the same responses, which takes up what a pilot chose (`records.method.Method`)."""
        tuned = copy.copy(self)
        tuned.tuning = tuning
        return tuned

    def best_sampler(self) -> dict[str, Any]:
        """The tuning that explores its steady state fastest, for an estimator that needs nothing but that."""
        return {}

    def control_axes(self) -> dict[Symbol, float | None]:
        """The variables that control variates may depend on, each with its period. Empty where none are safe."""
        return {}

    def gibbs_energy(self) -> Expr | None:
        """βH, where the steady state is exp(−βH)."""
        return None

    def generator(self) -> Operator:
        """𝓛, for a system that has `control_axes`."""
        raise NotImplementedError

    def perturbation(self, forcing: int) -> Operator:
        """What a unit of the forcing adds to 𝓛."""
        raise NotImplementedError

    def steering(self, forcing: int, rate: float) -> Vector:
        """As `Scheme.weight` takes it, the push within the range of the noise that damps a tangent at this rate."""
        raise NotImplementedError(self.lacks[Ability.TANGENT])

    def beyond_tables(self) -> Expr:
        """Positive in a state that reads a table where it has no values. It is 0 for a system with no tables."""
        return sp.S.Zero

    def table_visits(self, state: State) -> list[Visits]:
        """The points at which the tables are read in this state. They are only drawn, so a system may give none."""
        return []

    def tail_index(self, observable: int) -> float:
        """The α with P(|f| > x) ~ x^−α, where the equations show one."""
        return math.inf

    def escaped(self, state: State) -> Array:
        """For each lane, whether it has left the bound state."""
        raise NotImplementedError

    def energy_change(self, forcing: int) -> Expr:
        """W = d(βH)/dη, less a typical value, with which Lin(f) = −Cov(f, W)."""
        raise NotImplementedError(self.lacks[Ability.GIBBS_CHANGE])

    def centred(self, observable: int) -> Expr:
        """An observable less a value that is near its mean, and may differ between replicas."""
        return self.observables[observable]

    def bias_powers(self, order: int) -> tuple[float, ...]:
        """The powers of h in the bias of an estimator that has this order where all is smooth."""
        return (1, 1.5, 2, 2.5) if self.is_rough else tuple(range(order, order + 4))

    def lack(self, ability: Ability) -> str | None:
        """Why it does not have an ability, with a remedy; None if it has."""
        return self.lacks.get(ability)

    def weighted_forcing(self, forcing: int) -> Vector:
        """The forcing as `Scheme.weight` takes it."""
        return self.forcings[forcing]

    def conjugate(self, forcing: int) -> Expr:
        """The conjugate response φ, with which Lin(f) = ∫ ⟨f(t) φ(0)⟩ dt."""
        raise NotImplementedError(self.lacks[Ability.CONJUGATE])

    @property
    def schemes(self) -> list[str]:
        """The names of those that integrate it."""
        return [name for name, scheme in SCHEMES.items() if scheme.integrates is self.form]

    def step(self, scheme: str, driven: bool) -> Step:
        return self.step_of(scheme, self.equations(driven))

    def step_of(self, scheme: str, equations: Any) -> Step:
        """With whatever the system adds to the scheme, such as its walls."""
        return SCHEMES[scheme].step(equations)

    def constants(self, scheme: str, timestep: float) -> dict[Symbol, float]:
        return SCHEMES[scheme].constants(self.equations(driven=False), timestep)

    def weight(self, order: int, scheme: str, forcing: int) -> Expr:
        """The martingale increment Δz, in the state before the step and the step's noise."""
        order = min(order, self.highest_weight)
        return SCHEMES[scheme].weight(self.equations(driven=False), order, self.weighted_forcing(forcing))

    def step_cost(self, lane_cost: float) -> float:
        """Nanoseconds for one step of one replica, from those for one lane of its kernel."""
        return lane_cost

    def gibbs_mechanics(self) -> tuple[Mechanics, Expr, tuple[float | None, ...], State] | None:
        """Its mechanics, potential, periods and typical states, for plain Langevin dynamics with a Gibbs measure."""
        return None

    def pilot_study(self) -> Study:
        """A study with the same correlation times, which may be cheaper."""
        return self.study

    def monitor(self, state: State) -> dict[str, Array]:
        """What a practitioner checks in one replica, by name: numbers, and curves over `curve_axes`."""
        return {}

    def curve_axes(self) -> dict[str, Array]:
        """The abscissa of each curve of `monitor`."""
        return {}

    def final_checks(self, settled: State, last: State) -> dict[str, float]:
        """Numbers about one whole replica, from its states at the end of the burn-in and of the run."""
        return {}

    def snapshot(self, state: State) -> Array | None:
        """What `configuration` needs of one replica's state, for a system of particles in a box."""
        return None

    def configuration(self, snapshot: Array) -> Configuration:
        raise NotImplementedError

    def monitor_targets(self) -> dict[str, float]:
        """The values that monitors should scatter around, where those are known."""
        return {}

    @property
    def labels(self) -> dict[str, list[str]]:
        """The names of the forcings and of the observables, whose product is `responses`."""
        return {
            "forcing": list(dict.fromkeys(response.forcing for response in self.responses)),
            "observable": list(dict.fromkeys(response.observable for response in self.responses)),
        }
