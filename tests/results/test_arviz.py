"""ArviZ's usual functions on our results, against a regression with a closed form."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

from tests.helpers import draws_of, sample

DRAWS = 500
DESIGN = np.column_stack([np.ones(30), np.linspace(0, 2, 30)])
DATA = np.random.default_rng(5).normal(DESIGN @ [1.0, -0.5])


def exact_posterior(design, data):
    covariance = np.linalg.inv(np.eye(2) / 9 + design.T @ design)
    return covariance @ design.T @ data, covariance


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 3), pm.Normal("b", 0, 3)
        pm.Normal("y", a + b * DESIGN[:, 1], 1, observed=DATA)
    return model


@pytest.fixture(scope="module", params=[1, 3], ids=["one chain", "three chains"])
def idata(request, model):
    return sample(model, DRAWS, chains=request.param)


def test_summary(idata):
    mean, covariance = exact_posterior(DESIGN, DATA)
    table, sd = az.summary(idata, round_to=6).loc[["a", "b"]], np.sqrt(np.diag(covariance))
    error = 5 / np.sqrt(DRAWS / 2)
    np.testing.assert_allclose((table["mean"].astype(float) - mean) / sd, 0, atol=error)
    np.testing.assert_allclose(table["sd"].astype(float), sd, rtol=error)


def test_rhat_needs_several_chains(idata):
    rhat = float(az.rhat(idata)["a"])
    assert rhat < 1.02 if idata.posterior.sizes["chain"] > 1 else np.isnan(rhat)


def test_ess_is_near_the_number_of_draws(idata):
    assert 0.4 < float(az.ess(idata)["a"]) / idata.posterior["a"].size < 1.5


@pytest.mark.filterwarnings("ignore::pymc_igsmc.SamplingWarning")
def test_ess_sees_siblings_that_did_not_move_apart(model):
    stuck = sample(model, DRAWS, step_size=1e-4, n_steps=1, bridge=False)
    assert float(az.ess(stuck)["a"]) < DRAWS / 10


def test_loo(idata, model):
    exact = 0
    for i, row in enumerate(DESIGN):
        mean, covariance = exact_posterior(np.delete(DESIGN, i, axis=0), np.delete(DATA, i))
        exact += stats.norm.logpdf(DATA[i], row @ mean, np.sqrt(1 + row @ covariance @ row))
    loo = az.loo(pm.compute_log_likelihood(idata.copy(), model=model, progressbar=False))
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.5)


def test_pair_plot(idata):
    az.plot_pair(idata, var_names=["a", "b"])
    axes = plt.gcf().axes
    clouds = [c.get_offsets() for ax in axes for c in ax.collections]
    clouds += [line.get_xydata() for ax in axes for line in ax.lines]
    plt.close("all")
    expected = set(zip(draws_of(idata, "a"), draws_of(idata, "b"), strict=True))
    assert expected <= {tuple(point) for cloud in clouds for point in cloud.tolist()}
