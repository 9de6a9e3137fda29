"""Priors and noise against SciPy, and a whole fit against quadrature."""

import math

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy import integrate, stats

import pymc_igsmc as ig
from pymc_igsmc.readers.petab import read_petab
from tests.readers.petab.writing import DECAYED, assert_close, write

PY, LN10 = Mode("py", None), math.log(10)
COLUMNS = {
    1: "objectivePriorType | objectivePriorParameters | parameterScale",
    2: "priorDistribution | priorParameters",
}


@pytest.fixture
def uncompiled():
    """PyMC compiles the graph inside a distribution in the default mode, whatever the outer one."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def log_laplace(mu, b):
    return stats.loglaplace(1 / b, scale=math.exp(mu))


@pytest.mark.parametrize(
    ("version", "cells", "lower", "upper", "right"),
    [
        (1, " | | lin", -1, 3, stats.uniform(-1, 4)),
        (1, " | | log10", 1e-5, 1e5, stats.loguniform(1e-5, 1e5)),
        (1, "uniform | 1;9 | log10", 2, 20, stats.uniform(1, 8)),
        (1, "parameterScaleUniform | -1;2 | log10", 1, 1e5, stats.loguniform(0.1, 100)),
        (1, "parameterScaleNormal | 1;0.5 | log10", 1, 1e3, stats.lognorm(0.5 * LN10, scale=10)),
        (1, "parameterScaleNormal | 1;0.5 | lin", 0, 2, stats.norm(1, 0.5)),
        (1, "parameterScaleLaplace | 1;0.5 | log", 0, 10, log_laplace(1, 0.5)),
        (1, "normal | 1;2 | log10", 1e-3, 1e3, stats.norm(1, 2)),
        (1, "logNormal | 1;0.5 | log10", 1, 9, stats.lognorm(0.5, scale=math.e)),
        (1, "logLaplace | 1;0.5 | lin", -5, 9, log_laplace(1, 0.5)),
        (2, " | ", 1, 100, stats.uniform(1, 99)),
        (2, "normal | 0;1", 12, "inf", stats.norm()),
        (2, "normal | 0;1", -1e20, 1e20, stats.norm()),
        (2, "laplace | 1;2", "-inf", 2, stats.laplace(1, 2)),
        (2, "cauchy | 1;2", "-inf", "inf", stats.cauchy(1, 2)),
        (2, "log-uniform | 0.1;50", 0, 10, stats.loguniform(0.1, 50)),
        (2, "log-normal | 1;2", 0, "inf", stats.lognorm(2, scale=math.e)),
        (2, "gamma | 3;5", 0, 0.1, stats.gamma(3, scale=5)),
        (2, "chisquare | 4", 30, 40, stats.chi2(4)),
        (2, "exponential | 3", "-inf", 4, stats.expon(scale=3)),
        (2, "rayleigh | 3", 1, 6, stats.rayleigh(scale=3)),
        (2, "rayleigh | 3", 9, "inf", stats.rayleigh(scale=3)),
    ],
)
def test_priors(tmp_path, uncompiled, version, cells, lower, upper, right):
    table = f"parameterId | lowerBound | upperBound | estimate | {COLUMNS[version]}"
    path = write(tmp_path, version, parameter=f"{table} \n k | {lower} | {upper} | 1 | {cells}")
    model = read_petab(path).model
    rv, (above, beyond) = model["k"], right.sf([float(lower), float(upper)])
    points = right.isf(above - np.array([0.01, 0.4, 0.99]) * (above - beyond))
    density = right.logpdf(points) - math.log(above - beyond)
    assert_close(pm.logp(rv, points).eval(mode=PY), density)
    if math.isfinite(float(upper)):
        assert pm.logp(rv, np.float64(upper) * 1.01).eval(mode=PY) == -np.inf

    draws = pm.draw(rv, 500, random_seed=0, mode=PY)
    assert stats.kstest((above - right.sf(draws)) / (above - beyond), "uniform").pvalue > 1e-4

    if transform := model.rvs_to_transforms[rv]:
        z = transform.forward(pt.as_tensor(points)).eval(mode=PY)
        back = [transform.backward(pt.as_tensor(z + h)).eval(mode=PY) for h in (-1e-5, 0, 1e-5)]
        jacobian = np.exp(transform.log_jac_det(pt.as_tensor(z)).eval(mode=PY))
        assert_close(back[1], points)
        assert_close(jacobian, np.abs(back[2] - back[0]) / 2e-5)


def test_a_log_uniform_prior_is_logistic_in_its_coordinate(tmp_path):
    z = np.array([-20, -1, 0, 3])
    found = ig.Geometry(read_petab(write(tmp_path)).model).evaluate(z[:, None])
    assert_close(found.log_prior, stats.logistic.logpdf(z))


@pytest.mark.parametrize(
    ("cells", "right", "information"),
    [
        ("normal | lin", lambda y: stats.norm(y, 0.2), lambda y: 25),
        ("laplace | lin", lambda y: stats.laplace(y, 0.2), lambda y: 25),
        ("normal | log", lambda y: stats.lognorm(0.2, scale=y), lambda y: 25 / y**2),
        (
            "normal | log10",
            lambda y: stats.lognorm(0.2 * LN10, scale=y),
            lambda y: 25 / (y * LN10) ** 2,
        ),
        ("laplace | log", lambda y: log_laplace(math.log(y), 0.2), lambda y: 25 / y**2),
        (
            "laplace | log10",
            lambda y: log_laplace(math.log(y), 0.2 * LN10),
            lambda y: 25 / (y * LN10) ** 2,
        ),
    ],
)
def test_noise(tmp_path, uncompiled, cells, right, information):
    header = (
        "observableId|observableFormula|noiseFormula|noiseDistribution|observableTransformation"
    )
    problem = read_petab(
        write(tmp_path, observable=f"{header} \n a | A | 0.2 | {cells}"), rtol=1e-9
    )
    total = right(DECAYED[0]).logpdf(1.3) + right(DECAYED[1]).logpdf(0.7)
    assert_close(problem.log_likelihood(), total)

    found = ig.Geometry(problem.model).evaluate(problem.nominal)
    assert_close(found.log_likelihood, total)
    k_by_coordinate = 0.5 * math.log(50) * math.log(200) / math.log(1e4)
    fisher = sum(information(y) * (t * y * k_by_coordinate) ** 2 for t, y in enumerate(DECAYED, 1))
    assert_close(found.likelihood_metric, [[fisher]])

    draws = pm.draw(pm.do(problem.model, {"k": 0.5})["a"], 300, random_seed=0, mode=PY)
    assert stats.kstest(draws[:, 1], right(DECAYED[1]).cdf).pvalue > 1e-4


def test_a_fit_has_the_right_evidence_and_works_with_the_other_tools(tmp_path):
    problem = read_petab(write(tmp_path))

    def joint(log_k):
        means = 2 * np.exp(-np.exp(log_k) * np.array([1, 2]))
        return stats.norm(means, 0.1).pdf([1.3, 0.7]).prod() / math.log(1e4)

    evidence = integrate.quad(joint, -3, 2, points=[-0.7])[0]
    mean = integrate.quad(lambda x: math.exp(x) * joint(x), -3, 2, points=[-0.7])[0] / evidence
    with problem.model:
        idata = pm.sample_smc(
            1000, kernel=ig.MMALAKernel, chains=2, cores=1, random_seed=0, progressbar=False
        )
        predicted = pm.sample_posterior_predictive(idata, random_seed=0, progressbar=False)
    # Over eight seeds, each of these two has a standard deviation of 0.0014.
    assert ig.evidence(idata).log_evidence == pytest.approx(math.log(evidence), abs=0.007)
    assert float(idata.posterior["k"].mean()) == pytest.approx(mean, abs=0.007)
    assert predicted.posterior_predictive["a"].shape == (2, 1000, 2)
    assert ig.identifiability(idata, problem.model).table["verdict"].tolist() == ["constrained"]

    (panel,) = problem.plot_fit(idata)
    times, median = panel.lines[0].get_data()
    np.testing.assert_allclose(median, 2 * np.exp(-mean * times), rtol=0.05)
    assert panel.lines[-1].get_ydata().tolist() == [1.3, 0.7]
