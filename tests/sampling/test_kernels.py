"""The kernels under everything that pm.sample_smc can ask of them."""

import os
import threading

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_igsmc as ig
from pymc_igsmc.ode.equations import codegen
from pymc_igsmc.ode.solver import Solver
from pymc_igsmc.sampling import problem, workers
from tests.catalogue import CATALOGUE
from tests.helpers import assert_evidence, assert_moments, draws_of, sample


@pytest.fixture(scope="module")
def epidemic():
    return CATALOGUE["epidemic"].build()


@pytest.fixture(scope="module")
def reference(epidemic):
    return sample(epidemic, chains=3)


@pytest.fixture(scope="module")
def conjugate():
    """The posterior of x is N(1.6, 0.2)."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), 0.5, observed=2.0)
    return model


@pytest.mark.parametrize(
    "options",
    [
        {"cores": 2, "mp_ctx": "fork"},
        pytest.param({"cores": 2, "mp_ctx": "spawn"}, marks=pytest.mark.slow),
        {"progressbar": True},
        {"compile_kwargs": {"mode": "FAST_COMPILE"}},
    ],
    ids=str,
)
def test_a_seed_gives_the_same_draws_however_the_chains_are_run(epidemic, reference, options):
    idata = sample(epidemic, chains=3, **options)
    for name in reference.posterior.data_vars:
        assert_array_equal(idata.posterior[name], reference.posterior[name])
    assert ig.tidy(idata).equals(ig.tidy(reference))
    assert len(set(ig.evidence(idata).by_chain)) == 3


def test_threads_share_the_blocks_and_change_nothing(monkeypatch):
    model, seen, solve = CATALOGUE["stiff_network"].build(), set(), Solver.solve
    alone = sample(model, 1000, threads=1)
    monkeypatch.setattr(Solver, "solve", lambda *a: seen.add(threading.get_ident()) or solve(*a))
    shared = sample(model, 1000, threads=2)
    assert len(seen) > 1
    assert alone.posterior.equals(shared.posterior)


def test_running_chains_divide_the_cores_between_them(monkeypatch):
    monkeypatch.setattr(workers, "available_cores", lambda: 8)
    threads = workers.Threads(None, None)
    assert threads.share() == 8
    threads.__getstate__()
    for pid, share in enumerate([8, 4, 2, 2, 1, 1, 1, 1, 1]):
        with monkeypatch.context() as patch:
            patch.setattr(os, "getpid", lambda pid=pid: pid)
            threads.enter()
        assert threads.share() == share


@pytest.mark.skipif(pm.__version__ < "6", reason="PyMC 5 has no backend argument.")
def test_a_backend_is_accepted(conjugate):
    assert sample(conjugate, backend="c").posterior.equals(sample(conjugate).posterior)


@pytest.mark.filterwarnings("ignore::pymc_igsmc.SamplingWarning")
@pytest.mark.parametrize("chains", [1, 6])
def test_results_save_and_load_whatever_the_chains_lengths(tmp_path, chains):
    idata = sample(CATALOGUE["wide_prior"].build(), 20, chains=chains, keep_populations=True)
    table = ig.tidy(idata)
    lengths = np.isfinite(table["beta"]).sum("stage").values
    assert len(set(lengths)) >= min(chains, 2)
    assert all(x.dims == ("chain", "stage") and x.dtype == float for x in table.values())
    assert_array_equal(table["beta"].values[range(chains), lengths - 1], 1)
    idata.to_netcdf(tmp_path / "result.nc")
    loaded = az.from_netcdf(tmp_path / "result.nc")
    assert ig.tidy(loaded).equals(table)
    assert ig.evidence(loaded) == ig.evidence(idata)
    assert ig.populations(loaded).equals(ig.populations(idata))
    last = idata.sample_stats["log_marginal_likelihood"].values.reshape(chains, -1)[:, -1]
    assert_array_equal(last, ig.evidence(idata).by_chain)


def test_the_statistics_describe_the_stages(reference):
    stages = ig.tidy(reference).isel(chain=0).dropna("stage", subset=["beta"])
    assert (np.diff(stages["beta"]) > 0).all()
    assert_allclose(stages["ess"][:-1], 250, rtol=0.01)
    assert ((stages["accept_rate"] > 0.3) & (stages["accept_rate"] < 1)).all()
    assert (stages["n_evaluations"] >= 500 * stages["n_steps"]).all()
    assert (stages["failed_solves"] == 0).all()
    assert np.isnan(stages["log_marginal_likelihood"][:-1]).all()


def test_the_fisher_lengths_add_up_to_the_paths(conjugate):
    """Along N(8b / (1 + 4b), 1 / (1 + 4b)), the speed is known in closed form."""
    precision = 1 + 4 * np.linspace(0, 1, 2001)
    speed = np.sqrt(64 / precision**3 + 8 / precision**2)
    total = ig.tidy(sample(conjugate, 4000, threshold=0.9))["fisher_length"].sum()
    assert_allclose(total, np.trapezoid(speed, dx=1 / 2000), rtol=0.05)


def test_kept_populations_follow_the_tempered_posteriors(conjugate):
    options = {"schedule": [0.1, 0.3, 0.6, 1], "resample_threshold": 0.3, "keep_populations": True}
    kept = ig.populations(sample(conjugate, 4000, **options)).isel(chain=0)
    assert_array_equal(kept["smc_beta"], [0, 0.1, 0.3, 0.6, 1])
    exact = 8 * kept["smc_beta"] / (1 + 4 * kept["smc_beta"])
    assert_allclose((kept["smc_weight"] * kept["x"]).sum("draw"), exact, atol=5 / np.sqrt(4000))


def test_a_variable_may_share_a_name_with_a_statistic():
    with pm.Model() as model:
        pm.Normal("y", pm.LogNormal("beta"), observed=2.0)
    idata = sample(model, 100, keep_populations=True)
    last = ig.populations(idata).isel(population=-1)
    assert_allclose(last["beta"], idata.posterior["beta"])
    assert last["smc_beta"] == 1


def test_a_model_can_be_fitted_again_after_predicting():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), 0.5, observed=2.0)
        first = sample(model, 100)
        pm.sample_posterior_predictive(first, progressbar=False)
        assert_allclose(ig.Geometry().evaluate([0.0]).likelihood_metric, 4)
    assert sample(model, 100).posterior.equals(first.posterior)


def test_tidy_reads_pymcs_own_ragged_results(conjugate):
    options = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "chains": 8, "threshold": 0.9}
    idata = sample(conjugate, 20, pm.smc.IMH, **options)
    assert_array_equal(ig.tidy(idata)["beta"].max("stage"), 1)
    with pytest.warns(ig.SamplingWarning, match="PyMC's own kernels"):
        assert ig.evidence(idata).method == "tempering"


@pytest.mark.parametrize(
    "start", [np.zeros(2000), np.linspace(5, 6, 2000)], ids=["one point", "far"]
)
def test_any_start_reaches_the_posterior_and_flags_the_evidence(conjugate, start):
    with pytest.warns(ig.SamplingWarning, match="`start`"):
        idata = sample(conjugate, 2000, start={"x": start})
    assert_moments(draws_of(idata, "x"), 1.6, np.sqrt(0.2))
    with pytest.warns(ig.SamplingWarning, match="tempering estimate of the evidence invalid"):
        assert_evidence(idata, stats.norm.logpdf(2, 0, np.sqrt(1.25)))


def test_a_workers_warning_reaches_the_caller(conjugate):
    with pytest.warns(ig.SamplingWarning, match="Chain 1: the run began from `start`"):
        sample(conjugate, 100, chains=2, cores=2, start={"x": np.linspace(-2, 2, 100)})


@pytest.mark.parametrize("cores", [1, 2])
def test_the_progress_bar_is_given_the_acceptance(conjugate, cores):
    shown = []

    class Watched(ig.MMALAKernel):
        @staticmethod
        def _make_progressbar_update_functions():
            (update,) = ig.MMALAKernel._make_progressbar_update_functions()
            return (lambda stats: shown.append(update(stats)) or shown[-1],)

    idata = sample(conjugate, kernel=Watched, progressbar=True, chains=2, cores=cores)
    final = {row["accept_rate"] for row in shown if row["beta"] == 1}
    table = ig.tidy(idata)
    assert set(table["accept_rate"].values[table["beta"].values == 1]) <= final


def test_a_multitrace_can_be_asked_for(conjugate):
    trace = sample(conjugate, 2000, return_inferencedata=False)
    assert_moments(trace["x"], 1.6, np.sqrt(0.2))


@pytest.mark.filterwarnings("ignore::pymc_igsmc.SamplingWarning")
def test_a_second_fit_compiles_nothing(epidemic, reference, monkeypatch):
    sample(epidemic, 10, bridge=False, n_steps=1, schedule=[1], extra_moves=True)
    monkeypatch.setattr(problem, "CompiledModel", None)
    monkeypatch.setattr(codegen, "_Writer", None)
    assert sample(epidemic, chains=3).posterior.equals(reference.posterior)


def test_moves_that_do_not_mix_are_warned_of(conjugate):
    with pytest.warns(ig.SamplingWarning) as caught:
        sample(conjugate, step_size=1e-3)
    assert any("did not mix" in str(w.message) and "step_size" in str(w.message) for w in caught)


def test_a_collapse_is_warned_of():
    with pytest.warns(ig.SamplingWarning) as caught:
        sample(CATALOGUE["wide_prior"].build(), schedule=[1], n_steps=1)
    assert any("collapsed" in str(w.message) and "finer schedule" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stepsize": 1}, "no option 'stepsize'. Did you mean 'step_size'"),
        ({"correlation_threshold": 0.1}, "no option 'correlation_threshold'"),
        (
            {"kernel": ig.RandomWalkKernel, "drift": "full"},
            "RandomWalkKernel has no option 'drift'",
        ),
        ({"drift": "exact"}, "drift must be one of 'simplified', 'full', 'published'"),
        ({"step_size": 0}, "step_size must be a number above 0, not 0"),
        ({"n_steps": 1.5}, "n_steps must be an integer"),
        ({"threshold": 1}, "threshold must be a number between 0 and 1"),
        ({"schedule": [0.5, 0.2, 1]}, "has 0.2 after 0.5"),
        ({"schedule": [0.5]}, "Append 1"),
        ({"schedule": 30}, "geometric_schedule"),
        ({"resampling": "residual"}, "resampling must be one of"),
        ({"bridge": "no"}, "bridge must be True or False"),
        ({"draws": 2}, "draws must be an integer of at least 4"),
        ({"executor": 4}, "executor must be a dask.distributed Client"),
        ({"start": {"z": np.zeros(500)}}, "start has no 'x'"),
        ({"start": {"x": 0.0}}, r"shape \(500,\)"),
    ],
)
def test_a_bad_option_says_what_to_change(conjugate, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sample(conjugate, **options)
