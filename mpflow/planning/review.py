"""Looks at a plan's cells once they are sampled, amends the plan where they show it wrong, and settles it."""

from collections.abc import Callable
from dataclasses import replace

from mpflow.analysis.datasets import look_at
from mpflow.batches.stopping import replicas_needed, worst_stderr
from mpflow.messages import duration, log
from mpflow.planning.amendments import amended
from mpflow.planning.choices import listed
from mpflow.planning.grid import Grid
from mpflow.planning.pilot import Pilot
from mpflow.planning.planner import study_as_asked
from mpflow.records.plan import Plan, PlannedCell, Sampled, Sampler, Target
from mpflow.registry import ESTIMATORS

_MOST_AMENDMENTS = 3
_MOST_TIGHTENING = 8  # the factor by which a cell's own tolerance may fall below the limit's
_AIM = 0.97  # of the tolerance, so that noise in the error bar seldom costs another round
_BOLDEST_ROUND = 0.6  # the factor on the cells' errors in one round; the fit may change on the way
_EVIDENCE_SHARE = 0.01  # of the simulation's work


def settle(plan: Plan, sample: Sampler, keep: Callable[[Plan], None]) -> Plan:
    """Samples whatever is still missing. Each amended plan goes to `keep`, so that a resumed run starts from it."""
    while True:
        sampled, shortfall = sample(plan.cells, plan.name), None
        better = _amended(plan, sampled, sample)
        if not better and not plan.settled and not (shortfall := _shortfall(plan, sampled)):
            tightened, shortfall = _tightened_for_the_limit(plan, sampled, sample)
            if tightened is not sampled:  # smaller errors may show what the larger ones hid
                better = _amended(plan, sampled := tightened, sample)
        if not better:
            break
        changes = {key: value for key, value in better.chosen.items() if value != plan.chosen[key]}
        log.info(f"{plan.name}: changed the plan to {listed(changes)}, since {better.reasons[next(iter(changes))]}")
        keep(plan := better)
    if plan.settled:
        return plan
    cells = tuple(PlannedCell(one.cell, Target(one.replicas)) for one in sampled)
    plan = replace(plan, cells=cells, warnings=(shortfall,) if shortfall else (), settled=True)
    return replace(plan, evidence=_evidence(plan, sample))


def _amended(plan: Plan, sampled: list[Sampled], sample: Sampler) -> Plan | None:
    return amended(plan, sampled, sample) if plan.amendments < _MOST_AMENDMENTS else None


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
    tolerance = plan.study.get("tolerance")
    rounds = 0
    while tolerance and "timesteps" in plan.chosen and all(one.replicas for one in sampled):
        dataset = look_at(plan, sampled)[1]
        if (error := float(dataset["limit_stderr"].fillna(0).max())) <= tolerance:
            break
        if plan.amendments < _MOST_AMENDMENTS and rounds and amended(plan, sampled, sample):
            break  # no more replicas can remove a bias
        rounds += 1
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
    pilot = Pilot(Grid(study_as_asked(plan)), sample)
    found = pilot.evidence(plan.study["window"], _EVIDENCE_SHARE * plan.seconds, plan.study["time"])
    return PlannedCell(found.cell, Target(found.replicas))
