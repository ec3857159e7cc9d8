"""Changes to a plan's automatic choices, where its own run shows them wrong. The run sees far more than the pilot."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpflow.analysis.datasets import look_at
from mpflow.analysis.doubts import burn_in, mixing, nonlinear, samples, window
from mpflow.analysis.doubts.findings import Findings
from mpflow.planning.choices import Choices, timesteps_from
from mpflow.planning.grid import Grid
from mpflow.planning.pilot import Pilot, round_time
from mpflow.planning.planner import choices_of, draw_up, study_as_asked
from mpflow.records.plan import Plan, Sampled, Sampler

_MOST_LEFT_OUT = 0.6  # of the error bar, which then grows by a sixth
_LENGTHENING = 2  # of the window, the burn-in and the time
_NONLINEAR_AIM = 0.15  # of the error bar
_WEAKENING = (1 / 30, 1 / 2)  # of eta, at one amendment


def amended(plan: Plan, sampled: Sequence[Sampled], sample: Sampler) -> Plan | None:
    """None if the plan stands. A settled one stands unless its numbers would carry a doubt."""
    choices = choices_of(plan)
    if "timesteps" in plan.chosen and not all(one.replicas for one in sampled):
        why = "larger ones diverged, at states that the pilot was too short to meet"
        choices.set("timesteps", timesteps_from(plan.chosen["timesteps"][0] / 2), why)
    elif plan.chosen.keys() & {"window", "burn_in", "eta"} and not plan.doubts:
        findings = Findings(plan, *look_at(plan, sampled))
        if any(samples.power_law(findings)):  # such tails look like any fault, and no choice cures them
            return None
        _weaken(findings, choices)
        if _is_too_short(findings) and Pilot(Grid(study_as_asked(plan)), sample).affords(
            _LENGTHENING * plan.study["window"]
        ):
            _lengthen(plan, choices)
    if choices.values == plan.chosen:
        return None
    fresh = draw_up(study_as_asked(plan), choices, [plan])
    return replace(fresh, name=plan.name, ambiguities=plan.ambiguities, amendments=plan.amendments + 1)


def _is_too_short(findings: Findings) -> bool:
    checks = (window.unlevelled, window.cut_short, mixing.memory, mixing.spread_between_replicas, burn_in.drifting)
    if any(doubt for check in checks for doubt in check(findings)):
        return True
    return not findings.plan.settled and bool((window.left_out_in_errors(findings) > _MOST_LEFT_OUT).any())


def _lengthen(plan: Plan, choices: Choices) -> None:
    longer = {
        key: round_time(_LENGTHENING * plan.study[key]) for key in ("window", "burn_in", "time") if key in plan.chosen
    }
    if "window" not in longer or longer["window"] > longer.get("time", plan.study["time"]) / 2:
        longer = {key: value for key, value in longer.items() if key == "burn_in"}
    for key, value in longer.items():
        choices.set(key, value, "the run showed correlations that last longer than the pilot saw")


def _weaken(findings: Findings, choices: Choices) -> None:
    if "eta" in choices.values:
        excess = nonlinear.bias_in_errors(findings).max(["scheme", "estimator", "observable", "timestep"]).values
        with np.errstate(divide="ignore"):
            factors = np.where(excess > nonlinear.TOLERATED, np.clip(np.sqrt(_NONLINEAR_AIM / excess), *_WEAKENING), 1)
        if factors.min() < 1:
            choices.set_strengths(choices.values["eta"] * factors, "a stronger forcing showed a nonlinear bias")
