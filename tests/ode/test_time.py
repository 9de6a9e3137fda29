"""Times that are estimated, held as data, rounded, or infinite."""

import datetime

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, special, stats

import pymc_igsmc as ig
from tests.helpers import assert_evidence, assert_moments, differences, draws_of, sample
from tests.ode.common import assert_solves, both_methods, decay, evaluate

ONE = {"n_states": 1, "n_theta": 1}
TIMES = np.array([1.0, 2.5, 4])


@both_methods
def test_an_estimated_start(method):
    def func(y, t, p):
        return -p[0] * t * y

    def exact(p):
        return 2 * np.exp(-p[0] * (TIMES**2 - p[1] ** 2) / 2) + np.exp(-p[0] * (TIMES**2 - 1) / 2)

    options = {"n_states": 1, "n_theta": 2, "doses": [(1, 0, 1)], "method": method}
    ode = ig.ODE(func, TIMES, t0=lambda p: p[1], **options)
    assert_solves(ode, [2], [0.3, -0.7], exact)
    assert ode.solve([2], [0.3, 1.5]).status == 6
    start = pt.scalar()
    slope = pt.grad(ode.replace(t0=start)([2], [0.3, 0]).sum(), start)
    assert_allclose(evaluate(slope, {start: -0.7}), differences(exact, [0.3, -0.7]).sum(0)[1], 1e-5)


def test_subjects_start_at_their_own_times():
    ode = ig.ODE(decay, [[1, 2], [6]], t0=[0, 5], **ONE)
    assert_allclose(ode.solve([1], [1]).y[ode.mask].ravel(), np.exp([-1, -2, -1]), rtol=1e-5)
    with pytest.raises(ValueError, match=r"before t0=7"):
        ode.replace(t0=[0, 7])


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_times_in_data_may_change_their_number(mode):
    with pm.Model():
        times, rate = pm.Data("times", TIMES), pt.scalar()
        ode = ig.ODE(decay, times, doses=[(2.5, 0, 1)], **ONE)
        y = ode([1.0], [rate])[:, 0]
        function = pytensor.function([rate], [y, pt.grad(y.sum(), rate)], mode=mode)
        for t in (TIMES, np.linspace(0, 9, 19)):
            pm.set_data({"times": t})
            since = np.array([t, t - 2.5])
            parts = np.exp(-0.5 * since) * (since >= 0)
            value, slope = function(0.5)
            assert_allclose([value, ode.solve([1], [0.5])[0]], [parts.sum(0)] * 2, rtol=1e-5)
            assert_allclose(slope, -(since * parts).sum(), rtol=1e-5)
            assert ode.mask.shape == t.shape
        pm.set_data({"times": [2.0, 1.0]})
        with pytest.raises(ValueError, match="must be sorted"):
            function(0.5)


def test_estimated_times_get_their_gradient():
    x = pt.vector(shape=(3,))
    y = ig.ODE(decay, x, **ONE)([1.0], [0.5])
    assert_allclose(evaluate(pt.grad(y.sum(), x), {x: TIMES}), -0.5 * np.exp(-TIMES / 2), 1e-5)


def test_a_fit_with_an_estimated_start_and_a_steady_state_predicts_on_new_times():
    def curve(start, t):
        return 2 * -np.expm1(-0.5 * (t - start))

    times = np.array([1.0, 2, 4, np.inf])
    data = curve(-1, times) + np.array([0.05, -0.08, 0.02, 0.04])
    with pm.Model() as model:
        t, start = pm.Data("t", times), pm.Normal("start", -2, 0.4)
        mean = ig.ODE(lambda y, t, p: 1 - y / 2, t, n_states=1, t0=start)([0.0])[:, 0]
        pm.Normal("y", mean, 0.1, observed=data, shape=t.shape)
    grid = np.linspace(-4, 0.5, 4001)
    density = stats.norm(curve(grid[:, None], times), 0.1).logpdf(data).sum(1)
    density += stats.norm(-2, 0.4).logpdf(grid)
    weights = special.softmax(density)
    centre, idata = weights @ grid, sample(model, 1000)
    assert_moments(draws_of(idata, "start"), centre, np.sqrt(weights @ (grid - centre) ** 2))
    assert_evidence(idata, special.logsumexp(density) + np.log(grid[1] - grid[0]))
    with model:
        pm.set_data({"t": [0.5, 3.0]})
        new = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    expected = weights @ curve(grid[:, None], np.array([0.5, 3.0]))
    assert_allclose(new.posterior_predictive["y"].mean(("chain", "draw")), expected, atol=0.025)


@pytest.mark.parametrize("method", ["auto", "explicit", "stiff"])
@pytest.mark.parametrize("speed", [1e-12, 1.0, 1e9])
def test_a_steady_state_at_any_speed(method, speed):
    def func(y, t, p):
        return speed * (p[0] - p[1] * y**2)

    ode = ig.ODE(func, [np.inf], n_states=1, n_theta=2, method=method)
    assert_solves(ode, [1], [8, 2], lambda p: np.sqrt(p[:1] / p[1]), rtol=1e-7)


@given(st.integers(0, 2**32 - 1))
def test_a_conserved_total_shares_itself_out(seed):
    """Rates of exchange that span six decades, so that fast flows hide slow ones."""

    def matrix(p):
        flows = np.zeros((3, 3))
        flows[[1, 0, 2, 1], [0, 1, 1, 2]] = p
        return flows - np.diag(flows.sum(axis=0))

    def func(y, t, p):
        first, second = p[0] * y[0] - p[1] * y[1], p[2] * y[1] - p[3] * y[2]
        return [-first, first - second, second]

    def exact(logs):
        return special.softmax([0, logs[0] - logs[1], logs[0] - logs[1] + logs[2] - logs[3]])

    rng = np.random.default_rng(seed)
    theta, y0 = 10 ** rng.uniform(-3, 3, 4), rng.uniform(0, 1, 3)
    found = ig.ODE(func, [0.01, np.inf], n_states=3, n_theta=4).solve(y0, theta, 1)
    shares = exact(np.log(theta))
    assert_allclose(
        found.y, [linalg.expm(0.01 * matrix(theta)) @ y0, shares * y0.sum()], 1e-4, 1e-9
    )
    assert_allclose(found.sensitivities[1, :, :3], np.outer(shares, np.ones(3)), atol=1e-5)
    slopes = differences(exact, np.log(theta)) * y0.sum()
    assert_allclose(found.sensitivities[1, :, 3:] * theta, slopes, atol=1e-5)


def test_the_final_size_of_an_epidemic_depends_on_its_path():
    def exact(p):
        return -special.lambertw(-0.999 * p * np.exp(-p)).real / p

    ode = ig.ODE(
        lambda y, t, p: [-p[0] * y[0] * y[1], (p[0] * y[0] - 1) * y[1]],
        [np.inf],
        n_states=2,
        n_theta=1,
    )
    assert_solves(ode, [0.999, 0.001], [2.5], exact)


def test_the_start_picks_among_steady_states_and_late_inputs_count():
    bistable = ig.ODE(lambda y, t, p: y * (1 - y) * (y - 0.5), [np.inf], n_states=1)
    assert_allclose(bistable.solve([[0.4999], [0.5001]]).y.ravel(), [0, 1], atol=1e-8)
    for late in (lambda t, p: t > 1e4, lambda t, p: t > p[0], lambda t, p: pt.sigmoid(t - p[0])):
        ode = ig.ODE(lambda y, t, p, late=late: late(t, p) - y, [np.inf], **ONE)
        assert_allclose(ode.solve([0], [1e4]).y.item(), 1, rtol=1e-6)
    dosed = ig.ODE(lambda y, t, p: [-y[0], y[0]], [np.inf], n_states=2, doses=[(1e4, 0, 3)])
    assert_allclose(dosed.solve([0, 0]).y[0], [0, 3], atol=1e-8)


def test_slow_approaches_end():
    for power in (2, 3):
        found = ig.ODE(lambda y, t, p, n=power: -(y**n), [np.inf], n_states=1).solve([1.0])
        assert_allclose(found.y.item(), 0, atol=1e-6)


@pytest.mark.parametrize(
    "func",
    [
        lambda y, t, p: [1e-9, 0],
        lambda y, t, p: [y[0], 0],
        lambda y, t, p: [y[1], -y[0]],
        lambda y, t, p: [1 / (1 + t), 0],
        lambda y, t, p: [(t % 24 < 1) - y[0], 0],
        lambda y, t, p: [pt.sin(t) - y[0], 0],
    ],
)
def test_no_steady_state_is_a_failure_of_its_own(func):
    found = ig.ODE(func, [1.0, np.inf], n_states=2).solve([1.0, 0.0])
    assert found.status == 5
    assert np.isnan(found.y).all()


def test_only_some_subjects_are_seen_at_their_steady_state():
    ode = ig.ODE(lambda y, t, p: 1 - y, [[np.inf], [1, 2], [1, np.inf]], n_states=1)
    exact = 1 - np.exp([-np.inf, -1, -2, -1, -np.inf])
    assert_allclose(ode.solve([0]).y[ode.mask].ravel(), exact, rtol=1e-5)


@pytest.mark.parametrize(
    ("sample_time", "dose_time"),
    [
        (0.3, 0.1 * 3),
        (0.1 * 3, 0.3),
        (0.0, 0.1 * 3 - 0.3),
        (0.0, 0.3 - 0.1 * 3),
        (np.float32(0.7), 0.7),
        (100.0, np.full(1000, 0.1).cumsum()[-1]),
    ],
)
def test_times_that_differ_by_rounding_are_the_same(sample_time, dose_time):
    for time in (dose_time, lambda p: p[0]):
        ode = ig.ODE(lambda y, t, p: [0], [sample_time], doses=[(time, 0, 5)], **ONE)
        assert ode.solve([0], [dose_time]).y.item() == 5
        assert ode.replace(observe="before_dose").solve([0], [dose_time]).y.item() == 0


def test_repeats_and_lags_meet_their_samples_despite_rounding():
    dose = ig.Dose(0, 0, 1, every=0.1, count=50)
    ode = ig.ODE(lambda y, t, p: [0], np.arange(2, 52) / 10, n_states=1, doses=[dose], lag={0: 0.2})
    assert_array_equal(ode.solve([0])[0], np.arange(1, 51))
    assert_allclose(ig.ODE(decay, [0.1 * 3, 0.3], t0=0.1 * 3, **ONE).solve([1], [1]).y, 1)


DATES = pd.date_range("2020-03-01", periods=3)


@pytest.mark.parametrize(
    "changes",
    [
        {"times": DATES},
        {"times": pd.Series(DATES.tz_localize("UTC"))},
        {"times": list(DATES.date)},
        {"times": DATES.to_period("D")},
        {"times": (DATES - DATES[0]).values},
        {"times": [[datetime.timedelta(days=1)]] * 2},
        {"t0": DATES[0]},
        {"breakpoints": DATES.values},
        {"doses": [(np.datetime64("2020-03-01"), 0, 1)]},
        {"func": lambda y, t, p: ig.interpolate(t, DATES, [1, 2, 3])},
    ],
)
def test_dates_are_refused_with_the_way_to_days(changes):
    with pytest.raises(TypeError, match=r"pd.Timedelta\(days=1\)"):
        ig.ODE(**({"func": decay, "times": [1.0]} | ONE | changes))


def test_iterators_are_read_once_and_kept():
    doses = (zip([0.0], [0], [amount], strict=True) for amount in (5.0, 7.0))
    times = (iter(own) for own in ([1.0], [2.0]))
    events = iter([ig.Event(0.5, lambda y, t, p: 2 * y)])
    ode = ig.ODE(decay, times, doses=doses, breakpoints=map(float, "1"), events=events, **ONE)
    for copy in (ode, ode.replace(rtol=1e-7), ode.replace(rtol=1e-8)):
        assert_allclose(copy.solve([0], [1]).y.ravel(), [10 / np.e, 14 / np.e**2], rtol=1e-5)
