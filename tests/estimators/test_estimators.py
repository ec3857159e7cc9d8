"""Sampled estimates against the exact means of the discrete estimators."""

import numpy as np
import pytest
from shared_studies import IN_Q, IN_Q_AND_P, NO_CONSTANT_IS_ONE
from support import PENDULUM, ROOT, SPLITTINGS, STANDARD_ERRORS, assert_agrees, digits, reference_table, run

from mpflow import StudyError
from mpflow.batches import layout, worker
from mpflow.dynamics import capabilities
from mpflow.dynamics.equations import Mechanics
from mpflow.dynamics.schemes import splitting
from mpflow.dynamics.spaces.base import Space
from mpflow.estimators import green_kubo

GENERAL = reference_table("general")


def z_scores(scheme, **changes):
    found = run(NO_CONSTANT_IS_ONE, schemes=scheme, **changes).squeeze(["scheme", "observable", "timestep"])
    scores = {}
    for row in GENERAL[GENERAL["scheme"] == scheme].itertuples():
        one = found.sel(estimator=row.estimator, forcing=row.forcing)
        assert one["stderr"] < 0.03
        scores[row.estimator, row.forcing] = abs(float((one["estimate"] - row.mean) / one["stderr"]))
    assert len(scores) == 4 * SPLITTINGS[scheme]
    return scores


@pytest.mark.parametrize("scheme", SPLITTINGS)
def test_every_scheme_and_estimator_has_its_exact_means(scheme):
    assert max(z_scores(scheme).values()) < STANDARD_ERRORS


@pytest.fixture
def fresh_kernels():
    caches = (layout.lay_out, worker._propagators, capabilities.conjugates)
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


@pytest.mark.parametrize(
    ("owner", "name", "stand_in", "victim"),
    [
        (Mechanics, "generator", lambda self, *given: [], ("mp2", IN_Q_AND_P)),
        (splitting, "_divergence", lambda forcing, momenta: 0 * forcing[0], ("mp2", IN_Q_AND_P)),
        (Space, "divergence", lambda self, forcing, momenta: 0 * forcing[0], ("gk2", IN_Q_AND_P)),
        (green_kubo, "origin_share", lambda order: 1.0, ("gk2", IN_Q)),
    ],
    ids=["generator term", "divergence in the weight", "divergence in Green-Kubo", "half weight"],
)
def test_that_check_sees_a_missing_term(fresh_kernels, monkeypatch, owner, name, stand_in, victim):
    monkeypatch.setattr(owner, name, stand_in)
    score = z_scores("BACAB")[victim]
    assert score > 2 * STANDARD_ERRORS, score


def test_an_observable_with_a_large_mean():
    """The mean is hidden from the parser, which would take a plain constant out."""
    assert (
        max(z_scores("BACAB", observables="p1 + p1**2/2 + cos(q1) + 1e6*(sin(q1)**2 + cos(q1)**2)").values())
        < STANDARD_ERRORS
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["example1", "example2", "example3"])
def test_the_papers_examples_at_a_large_timestep(name):
    replicas = 1_000_000 if name == "example3" else 20_000  # Green-Kubo from one origin is that noisy
    found = run(ROOT / f"config/{name}.yaml", timesteps=0.4, replicas=replicas, exact="never")
    table = reference_table("expected").query("study == @name and timestep == 0.4")
    rows = found[["estimate", "stderr"]].to_dataframe().dropna().reset_index()
    rows = rows.merge(table, on=["scheme", "estimator", "observable", "timestep"])
    assert len(rows) == found["estimate"].count() > 0
    for row in rows.itertuples():
        assert_agrees(row.estimate, row.stderr, row.mean, 0.033)


def test_sliding_estimators_have_the_long_time_means_and_far_less_variance():
    names = ["mp2", "mp1-sliding", "mp2-sliding", "gk1-sliding", "gk2-sliding"]
    found = run(
        ROOT / "config/example3.yaml", schemes="BACAB", timesteps=0.1, estimators=names, replicas=20_000, exact="never"
    )
    table = reference_table("expected").query("study == 'example3' and scheme == 'BACAB' and timestep == 0.1")
    for row in table.itertuples():
        one = found.sel(estimator=f"{row.estimator}-sliding")
        assert_agrees(one["estimate"], one["stderr"], row.mean_long_time, 0.006)
    assert found["variance"].sel(estimator="mp2") > 20 * found["variance"].sel(estimator="mp2-sliding")


def test_sliding_estimators_match_their_exact_means_at_a_short_window():
    names = ["mp1-sliding", "mp2-sliding", "gk1-sliding", "gk2-sliding"]
    found = run(
        NO_CONSTANT_IS_ONE, schemes=["BAC", "CABAC"], estimators=names, window=1.5, replicas=100_000, exact="always"
    )
    assert found["z_score"].count() == 12
    assert abs(found["z_score"]).max() < STANDARD_ERRORS


def test_variance_is_bounded_for_the_product_and_grows_for_green_kubo():
    free = run(PENDULUM, system={"potential": 0}, time=1000, timesteps=0.1, replicas=20_000)
    variance = free["variance_in_time"].squeeze().isel(time=-1)
    # With Gaussian factors: Var(f̄) Var(z) + Lin² = (2/time)(time/2) + 1, and Var(∫p) Var(p) = 2 time.
    assert_agrees(variance.sel(estimator="mp2"), 2 * np.sqrt(14 / 20_000), 2, 0.03)
    assert_agrees(variance.sel(estimator="gk2"), 2000 * np.sqrt(8 / 20_000), 2000, 0.03)


def test_nemd_finds_the_response_and_its_own_nonlinear_bias():
    """With the spring 1 − η, ⟨q²⟩ = 1/(1 − η) at any timestep of BACAB, so the difference is 1/(1 − η²)."""
    study = PENDULUM | {"system": {"potential": "q1**2/2"}, "forcing": "q1", "observables": "q1**2", "burn_in": 40}
    found = run(study, estimators="nemd", eta=0.1, replicas=50_000)
    assert_agrees(found["estimate"], found["stderr"], 1 / 0.99, 0.003)
    assert_agrees(found["nonlinear_bias"], found["nonlinear_bias_stderr"], (1 / 0.96 - 1 / 0.99) / 3, 0.01)


def test_a_grid_skips_the_pairs_that_do_not_exist():
    found = run(PENDULUM, schemes=["BAC", "BACAB"], estimators=["mp1", "mp2"])
    assert found["estimate"].squeeze().notnull().values.tolist() == [[True, False], [True, True]]
    with pytest.raises(StudyError, match="second-order scheme"):
        run(PENDULUM, schemes="BAC", estimators="mp2")


def test_each_seed_has_its_own_digits():
    assert digits(run(PENDULUM)) == digits(run(PENDULUM)) != digits(run(PENDULUM, seed=2))


def test_two_replicas_do_not_claim_to_be_exact():
    assert (run(PENDULUM, replicas=2)["stderr"] > 1e-6).all()
