"""Looks at a plan's cells once they are sampled, amends the plan where they show it wrong, and settles it."""

from collections.abc import Callable
from dataclasses import replace

from mpflow.analysis.datasets import quick_look
from mpflow.batches.stopping import replicas_needed, worst_stderr
from mpflow.messages import duration, log
from mpflow.planning.choices import listed, timesteps_from
from mpflow.planning.grid import Grid
from mpflow.planning.pilot import Pilot
from mpflow.planning.planner import choices_of, draw_up
from mpflow.records.plan import Plan, PlannedCell, Sampled, Sampler, Target
from mpflow.registry import ESTIMATORS
from mpflow.study import Study

_MOST_AMENDMENTS = 3
_MOST_TIGHTENING = 8  # the factor by which a cell's own tolerance may fall below the limit's
_AIM = 0.97  # of the tolerance, so that noise in the error bar seldom costs another round
_BOLDEST_ROUND = 0.6  # the factor on the cells' errors in one round; the fit may change on the way
_EVIDENCE_SHARE = 0.01  # of the simulation's work


def settle(plan: Plan, sample: Sampler, keep: Callable[[Plan], None]) -> Plan:
    """Samples whatever is still missing. Each amended plan goes to `keep`, so that a resumed run starts from it."""
    sampled = sample(plan.cells, plan.name)
    while not plan.settled and plan.amendments < _MOST_AMENDMENTS and (amended := _amended(plan, sampled)):
        keep(plan := replace(amended, amendments=plan.amendments + 1))
        log.info(f"{plan.name}: chose {listed(plan.chosen)}")
        sampled = sample(plan.cells, plan.name)
    if plan.settled:
        return plan
    if not (shortfall := _shortfall(plan, sampled)) and plan.study.get("tolerance") and "timesteps" in plan.chosen:
        sampled, shortfall = _tightened_for_the_limit(plan, sampled, sample)
    cells = tuple(PlannedCell(one.cell, Target(one.replicas)) for one in sampled)
    plan = replace(plan, cells=cells, warnings=(shortfall,) if shortfall else (), settled=True)
    return replace(plan, evidence=_evidence(plan, sample))


def _study_as_asked(plan: Plan) -> Study:
    return Study(**{key: value for key, value in plan.study.items() if key not in plan.chosen})


def _amended(plan: Plan, sampled: list[Sampled]) -> Plan | None:
    """Automatic timesteps are halved when one diverges: the pilot is too short to meet the rarest states."""
    if "timesteps" not in plan.chosen or all(one.replicas for one in sampled):
        return None
    choices = choices_of(plan)
    choices.set("timesteps", timesteps_from(plan.chosen["timesteps"][0] / 2), "larger ones diverged")
    return replace(draw_up(_study_as_asked(plan), choices, [plan]), name=plan.name)


def _shortfall(plan: Plan, sampled: list[Sampled]) -> str | None:
    """The warning for the cell that is furthest from the study's tolerance."""
    if not (tolerance := plan.study.get("tolerance")):
        return None
    short = [
        (needed, planned.target.replicas, one)
        for planned, one in zip(plan.cells, sampled, strict=True)
        if one.replicas and (needed := replicas_needed(one.cell, one.sums, one.replicas, tolerance)) > one.replicas
    ]
    if not short:
        return None
    needed, cap, one = max(short, key=lambda entry: entry[0])
    return (
        f"the tolerance {tolerance:g} is not met in {len(short)} cell(s): {one.cell.label} has a standard error "
        f"of {worst_stderr(one.cell, one.sums, one.replicas):.2g} after {one.replicas} replicas, and needs about "
        f"{needed:.2g} ({duration(needed * one.cell.seconds)} on one core), beyond the cap of {cap}; "
        "raise `tolerance` or `max_replicas`"
    )


def _tightened_for_the_limit(plan: Plan, sampled: list[Sampled], sample: Sampler) -> tuple[list[Sampled], str | None]:
    """With automatic timesteps the answer is the limit, so the tolerance is for its error bar too."""
    tolerance = plan.study["tolerance"]
    while all(one.replicas for one in sampled):
        if (error := float(quick_look(plan, sampled)["limit_stderr"].max())) <= tolerance:
            break
        reached = max(worst_stderr(one.cell, one.sums, one.replicas) for one in sampled)
        each = max(reached * max(_AIM * tolerance / error, _BOLDEST_ROUND), tolerance / _MOST_TIGHTENING)
        before = [one.replicas for one in sampled]
        sampled = sample([replace(one, target=replace(one.target, tolerance=each)) for one in plan.cells], plan.name)
        if before == [one.replicas for one in sampled]:
            remedy = "give smaller `timesteps`, or raise `tolerance` or `max_replicas`"
            return sampled, f"each estimate meets the tolerance, but the limit's error stays at {error:.2g}; {remedy}"
    return sampled, None


def _evidence(plan: Plan, sample: Sampler) -> PlannedCell | None:
    """A short run for the running integral, where no cell shows it beyond the window."""
    sound = [one.cell for one in plan.cells if one.target.replicas]
    if not sound or any(
        cell.schedule.looks_beyond_window and ESTIMATORS[name].sliding for cell in sound for name in cell.estimators
    ):
        return None
    pilot = Pilot(Grid(_study_as_asked(plan)), sample)
    found = pilot.evidence(plan.study["window"], _EVIDENCE_SHARE * plan.seconds, plan.study["time"])
    return PlannedCell(found.cell, Target(found.replicas))
