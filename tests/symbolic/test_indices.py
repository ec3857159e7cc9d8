"""Sums that are kept as loops have the values of the same sums written out."""

import numpy as np
import pytest
import sympy as sp

from mpflow import Study
from mpflow.study.schema import equations_of
from mpflow.symbolic.indices import Sites, terms_in

SIZE = 60
Y = np.random.default_rng(0).normal(size=(SIZE, 3))


def drift_of(text):
    study = Study(system={"size": SIZE, "drift": text, "diffusion": 1}, forcing=1, observables="y[1]")
    return equations_of(study).system["drift"][0]


NESTED = "sum(sum(cos(y[j] - y[k]*y[i]), k), j)"
WRITTEN_OUT = {
    NESTED: np.cos(Y[None, :, None] - Y[None, None, :] * Y[:, None, None]).sum(axis=(1, 2)),
    "sum(sin(y[j] - y[i + 1] + sum(y[k]^2, k)), j)": np.sin(Y - np.roll(Y, -1, 0)[:, None] + (Y**2).sum(0)).sum(1),
    "sum(j*y[i + j]*y[2], j)": sum(j * np.roll(Y, -j, 0) * Y[1] for j in range(1, SIZE + 1)),
}


@pytest.mark.parametrize("text", WRITTEN_OUT)
def test_a_sum_has_its_value(text):
    found = Sites(SIZE).evaluate(drift_of(text), {sp.Symbol("y1"): Y})
    np.testing.assert_allclose(found, WRITTEN_OUT[text], rtol=1e-10, atol=1e-10)


def test_a_thinned_sum_is_an_estimate_from_fewer_terms():
    thinned = Sites(SIZE, most_terms=30)
    assert terms_in(thinned, drift_of(NESTED)) == SIZE * 30 * 30
    found = thinned.evaluate(drift_of(NESTED), {sp.Symbol("y1"): Y})
    assert 0 < abs(found - WRITTEN_OUT[NESTED]).mean() < 0.15 * SIZE**2
