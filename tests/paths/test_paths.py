"""SMC along a given path, against exact moments, constants and weights."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from pymc_igsmc import sample_path

pytestmark = pytest.mark.filterwarnings("error")


def normal(mean, variance=1.0):
    return lambda x: -((x - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2


def assert_unbiased(runs, exact):
    """The mean of repeated runs lies within four of its standard errors of the exact value."""
    np.testing.assert_array_less(np.abs(np.mean(runs, axis=0) - exact), 4 * stats.sem(runs))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"resample_threshold": 0, "width": 5, "n_steps": 3},
        {"resample_threshold": 1, "resampling": "multinomial"},
        {"weighting": "marginal"},
        {"weighting": "marginal", "resample_threshold": 1, "n_steps": 2},
    ],
)
def test_a_skewed_target_and_its_constant_are_recovered(options):
    # From Exponential(1) to an unnormalised Gamma(4, 1). The log is NaN outside the support.
    def gamma(shape):
        return lambda x: special.xlogy(shape - 1, np.where(x > 0, x, np.nan)) - x

    rng = np.random.default_rng(0)
    runs = []
    for _ in range(20):
        path = map(gamma, np.linspace(1, 4, 8))
        result = sample_path(path, rng.exponential(size=400), random_seed=rng, **options)
        x, weights = result.particles, result.weights
        runs.append([weights @ x, weights @ np.log(x), np.exp(result.log_evidence[-1])])
    assert_unbiased(runs, [4, special.digamma(4), special.gamma(4)])


@pytest.mark.parametrize("weighting", ["standard", "marginal"])
def test_a_shrinking_support_in_two_dimensions(weighting):
    def cut(edge):
        return lambda x: np.where(x[:, 0] > edge, normal(0, np.array([1, 9]))(x).sum(1), -np.inf)

    rng = np.random.default_rng(0)
    runs = []
    for _ in range(20):
        start = rng.normal(size=(400, 2)) * [1, 3]
        path = [cut(edge) for edge in (-np.inf, -0.5, 0.3, 1)]
        result = sample_path(path, start, width=[2, 6], weighting=weighting, random_seed=rng)
        runs.append([*result.weights @ result.particles**2, np.exp(result.log_evidence[-1])])
    assert_unbiased(runs, [stats.truncnorm(1, np.inf).moment(2), 9, stats.norm.sf(1)])


def test_standard_weights_with_good_mixing_reach_the_exact_ess():
    # Independent stages multiply the second moment of the weights, here by exp(0.25^2) each.
    rng = np.random.default_rng(0)
    path = [normal(0.25 * stage) for stage in range(4)]
    options = {"width": 7, "n_steps": 30, "resample_threshold": 0, "random_seed": rng}
    runs = [sample_path(path, rng.normal(size=1000), **options).ess[1:] for _ in range(20)]
    assert_unbiased(runs, 1000 * np.exp(-(0.25**2) * np.arange(1, 4)))


def test_marginal_weights_match_the_kernel_integrated_by_quadrature():
    old, new, width = stats.norm(0, 1), stats.norm(0.7, 1.2), 4
    y = np.linspace(-1, 2, 7)[:, None]
    x = y + np.linspace(-width / 2, width / 2, 2001)
    arrived = integrate.simpson(old.pdf(x) * np.minimum(1, new.pdf(y) / new.pdf(x)), x=x) / width
    rejected = 1 - integrate.simpson(np.minimum(1, new.pdf(x) / new.pdf(y)), x=x) / width
    y = y.ravel()
    exact = new.pdf(y) / (arrived + old.pdf(y) * rejected)

    rng = np.random.default_rng(0)
    runs = []
    for _ in range(15):
        start = rng.normal(size=1000)
        result = sample_path([old, new], start, width=width, weighting="marginal", random_seed=rng)
        order = np.argsort(result.particles)
        increments = 1000 * result.weights * np.exp(result.log_evidence[1])
        runs.append(np.interp(y, result.particles[order], increments[order]))
    assert_unbiased(runs, exact)


def test_marginal_weights_never_hold_all_pairs_in_memory():
    start = np.random.default_rng(0).normal(size=4000)
    tracemalloc.start()
    sample_path([normal(0), normal(0.1)], start, weighting="marginal", random_seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(start) ** 2 / 10


def test_marginal_weights_warn_of_an_unnormalised_start():
    start = np.random.default_rng(0).normal(size=500)
    with pytest.warns(UserWarning, match="normalised"):
        sample_path([lambda x: -(x**2) / 2, normal(0)], start, weighting="marginal", random_seed=0)


@settings(derandomize=True, max_examples=15, deadline=None, database=None)
@given(seed=st.integers(0, 2**32), d=st.integers(1, 4), offset=st.floats(-1e3, 1e3))
def test_a_constant_changes_the_evidence_and_nothing_else(seed, d, offset):
    start = np.random.default_rng(seed).normal(size=(50, d))
    first, last = (stats.multivariate_normal(np.full(d, mean)) for mean in (0, 0.3))
    plain = sample_path([first, last], start, random_seed=seed)
    shifted = sample_path([first, lambda x: last.logpdf(x) + offset], start, random_seed=seed)
    assert plain.particles.shape == start.shape
    np.testing.assert_array_equal(shifted.particles, plain.particles)
    np.testing.assert_allclose(shifted.weights, plain.weights)
    assert shifted.log_evidence[1] == pytest.approx(plain.log_evidence[1] + offset)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"path": normal(0)}, "at least 2 distributions"),
        ({"path": [normal(0), 3]}, r"path\[1\] must be a log density"),
        ({"path": [normal(0), np.sum]}, r"path\[1\] returned shape"),
        ({"path": [normal(0), lambda x: np.full(len(x), np.inf)]}, r"\+inf"),
        ({"path": [stats.expon(), normal(0)]}, r"no density under path\[0\]"),
        ({"path": [normal(0), stats.uniform(50)]}, "Add distributions before it"),
        ({"start": 500}, "start must hold"),
        ({"start": [0, np.nan]}, "start holds NaN"),
        ({"start": np.zeros(9)}, "no spread"),
        ({"width": 0}, "width must be a number above 0"),
        ({"width": [1, 2]}, "vector of length 1"),
        ({"n_steps": 0}, "n_steps"),
        ({"weighting": "full"}, "weighting"),
        ({"resample_threshold": 30}, "resample_threshold"),
        ({"resampling": "residual"}, "resampling"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"path": [normal(0), normal(1)], "start": np.linspace(-1, 1, 9)} | change
    with pytest.raises((TypeError, ValueError, FloatingPointError), match=message):
        sample_path(**arguments)
