"""Doses of every kind, against sums of closed forms."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

import pymc_igsmc as ig
from tests.helpers import (
    assert_evidence,
    assert_moments,
    differences,
    draws_of,
    sample,
    scipy_solution,
)
from tests.ode.common import assert_solves, both_methods, decay, evaluate, infused

TIMES = np.array([0.31, 2.07, 5.53, 13.01, 24.59, 40.03])
NAMES = ["k", "amount", "time", "every", "lag", "share", "length"]


def train(t, k, amount, time, every, count, length=0.0, past=0):
    starts = time + every * np.arange(-past, count)[:, None]
    if length:
        return infused(t, starts, length, amount / length, k).sum(axis=0)
    return (amount * np.exp(-k * np.maximum(t - starts, 0)) * (t >= starts)).sum(axis=0)


def estimated(kind, steady, method):
    """Every quantity of the dose is a parameter."""
    how = {"duration": {"duration": lambda p: p.length}, "rate": {"rate": lambda p: p.length}}
    dose = ig.Dose(
        lambda p: p.time,
        "blood",
        lambda p: p.amount,
        every=lambda p: p.every,
        count=3,
        steady_state=steady,
        **how.get(kind, {}),
    )
    rules = {"lag": {"blood": lambda p: p.lag}, "bioavailability": {0: lambda p: p.share}}
    options = {"states": ["blood"], "parameters": NAMES, "method": method, "rtol": 1e-8}
    return ig.ODE(decay, TIMES, doses=[dose], **rules, **options)


def exactly(kind, steady):
    def exact(p):
        k, amount, time, every, lag, share, length = p
        length = amount * share / length if kind == "rate" else length * (kind == "duration")
        found = train(TIMES, k, amount * share, time + lag, every, 3, length, 600 * steady)
        return found * (time <= TIMES)

    return exact


@both_methods
@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.parametrize("kind", ["bolus", "duration", "rate"])
def test_every_quantity_of_a_dose_may_be_estimated(kind, steady, method):
    ode = estimated(kind, steady, method)
    # In the second the lag and the infusions outlast the interval.
    for theta in ([0.2, 50, 1.1, 6.3, 0.7, 0.8, 1.7], [0.05, 90, 0.9, 4.2, 5.1, 0.6, 9.3]):
        assert_solves(ode, [0.0], theta, exactly(kind, steady))


@given(st.integers(0, 2**32 - 1), st.sampled_from(["bolus", "duration", "rate"]), st.booleans())
def test_random_regimens_match_their_sums(seed, kind, steady):
    rng = np.random.default_rng(seed)
    theta = rng.uniform([0.03, 1, 0, 2, 0, 0.2, 0.1], [2, 100, 3, 12, 15, 1, 30], (20, 7))
    found = estimated(kind, steady, "auto").solve([0.0], theta)["blood"]
    assert_allclose(found, list(map(exactly(kind, steady), theta)), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_model_variables_in_a_dose_get_their_gradient(mode):
    x = pt.vector(shape=(7,))
    k, amount, time, every, lag, share, length = x
    dose = ig.Dose(time, 0, amount, duration=length, every=every, count=3, steady_state=True)
    ode = ig.ODE(
        decay, TIMES, n_states=1, n_theta=1, doses=[dose], lag={0: lag}, bioavailability={0: share}
    )
    gradient = pytensor.function([x], pytensor.grad(ode([0.0], [k]).sum(), x), mode=mode)
    theta = [0.2, 50, 1.1, 6.3, 0.7, 0.8, 1.7]
    assert_allclose(gradient(theta), differences(exactly("duration", True), theta).sum(0), 1e-4)


def test_the_odes_duration_and_rate_apply_to_doses_without_their_own():
    doses = [(1, 0, 10), ig.Dose(8, 0, 10, duration=1.5)]
    options = {"n_states": 1, "n_theta": 2, "doses": doses, "bioavailability": {0: 0.5}}

    def exact(p, length):
        return infused(TIMES, 1, length, 5 / length, p[0]) + infused(TIMES, 8, 1.5, 5 / 1.5, p[0])

    by_duration = ig.ODE(decay, TIMES, duration={0: lambda p: p[1]}, **options)
    assert_solves(by_duration, [0.0], [0.1, 2.0], lambda p: exact(p, p[1]))
    by_rate = ig.ODE(decay, TIMES, rate={0: lambda p: p[1]}, **options)
    assert_solves(by_rate, [0.0], [0.1, 2.0], lambda p: exact(p, 5 / p[1]))


def test_subjects_differ_in_any_quantity():
    times, amounts, rates, lags = [0.0, 3, 1], [10.0, 20, 5], [0.0, 4, 0.5], [0.5, 0, 2]
    exact = [
        train(TIMES, 0.1, amount, time + lag, 7, 2, amount / rate if rate else 0)
        for time, amount, rate, lag in zip(times, amounts, rates, lags, strict=True)
    ]
    dose = ig.Dose(times, 0, amounts, rate=rates, every=7, count=2)
    shared = ig.ODE(decay, TIMES, n_states=1, n_theta=1, doses=[dose], lag={0: lags})
    data = pytensor.shared(np.array(times))
    own = [[ig.Dose(data[i], 0, amounts[i], rate=rates[i], every=7, count=2)] for i in range(3)]
    for ode in (shared, shared.replace(doses=own)):
        assert_allclose(ode.solve([0.0], [0.1])[0], exact, rtol=1e-5)
        assert_allclose(evaluate(ode([0.0], [0.1]))[..., 0], exact, rtol=1e-5)


def test_a_thousand_repeats_are_one_parameter_and_fit_in_the_steps():
    amount, times = pt.scalar(), np.array([11.0, 23_999.0])
    dose = ig.Dose(0, 0, amount, duration=0.5, every=24, count=1000)
    ode = ig.ODE(lambda y, t, p: [-y[0], y[0] - 0.01 * y[1]], times, n_states=2, doses=[dose])
    y = ode([0, 0])
    assert y.owner.op.solver.directions == (2,)
    exact = [train(times, k, 1, 0, 24, 1000, 0.5) for k in (0.01, 1)]
    assert_allclose(evaluate(y, {amount: 1.0})[:, 1], (exact[0] - exact[1]) / 0.99, rtol=1e-5)


@pytest.mark.parametrize("k", [3.0, 0.1, 1e-3, 1e-5])
def test_a_trough_at_steady_state_whatever_the_half_life(k):
    dose = ig.Dose(0, 0, 100, every=2, steady_state=True)
    ode = ig.ODE(decay, [0.0], n_states=1, n_theta=1, doses=[dose], observe="before_dose")
    found = ode.solve([0.0], [k], order=2)
    trough = 100 / np.expm1(2 * k)
    slope = -2 * trough * (1 + trough / 100)
    assert_allclose(found.y.item(), trough, rtol=3e-5)
    assert_allclose(found.sensitivities[0, 0], [0, slope], rtol=1e-4, atol=1e-4 * trough)
    assert_allclose(found.second_sensitivities[0, 0, 1, 1], -2 * slope * (1 + trough / 50), 1e-3)
    assert found.n_steps < 2000


def test_two_compartments_and_an_area_at_steady_state():
    def body(y, t, p):
        exchange = p[1] * y[0] - p[2] * y[1]
        return [-p[0] * y[0] - exchange, exchange, y[0]]

    def exact(p):
        cycle = np.array([scipy_solution(body, y0, p, [12.0])[0] for y0 in np.eye(3)[:2]]).T
        peak = np.linalg.solve(np.eye(2) - cycle[:2], [100, 0])
        return cycle @ peak

    dose = ig.Dose(0, 0, 100, every=12, steady_state=True)
    ode = ig.ODE(body, [12.0], n_states=3, n_theta=3, doses=[dose])
    theta = [0.1, 0.3, 0.002]
    found = ode.solve([0, 0, 0], theta, 1)
    assert_allclose(found.y[0], exact(theta), rtol=5e-5)
    assert_allclose(found.y[0, 2], 100 / 0.1, rtol=5e-5)
    slopes = differences(exact, theta, 1e-6)
    assert_allclose(found.sensitivities[0, :, 3:] * theta, slopes * theta, rtol=1e-3, atol=0.1)


def saturable(y, t, p):
    return -p[0] * y / (p[1] + y)


@both_methods
@pytest.mark.parametrize("capacity", [30.0, 8.5])
def test_a_steady_state_with_saturable_clearance(method, capacity):
    def exact(p):
        # Over an interval the amount falls by the dose, and K log(peak / trough) + dose = V 12.
        return np.array([100 / np.expm1((12 * p[0] - 100) / p[1])])

    dose = ig.Dose(0, 0, 100, every=12, steady_state=True)
    options = {"doses": [dose], "observe": "before_dose", "method": method, "rtol": 1e-8}
    ode = ig.ODE(saturable, [0.0], n_states=1, n_theta=2, **options)
    assert_solves(ode, [0.0], [capacity, 40.0], exact)


def test_more_than_can_be_cleared_has_no_steady_state():
    dose = ig.Dose(0, 0, 100, every=12, steady_state=True)
    ode = ig.ODE(saturable, [1.0], n_states=1, n_theta=2, doses=[dose])
    for rtol in (1e-3, 1e-6):
        found = ode.replace(rtol=rtol).solve([0.0], [[8.0, 40], [0, 40], [9, 40]])
        assert_array_equal(found.status, [5, 5, 0])
    constant = ode.replace(doses=[ig.Dose(0, 0, 0, rate=9, steady_state=True)])
    assert_array_equal(constant.solve([0.0], [[8.0, 40], [10, 40]]).status, [5, 0])


def test_a_steady_state_replaces_the_past_or_adds_to_it():
    first = ig.Dose(0, 0, 30, duration=9, every=10, count=4)

    def second(t, p):
        return train(t, p[0], 20, p[1], 8, 2, past=500) * (t >= p[1])

    for how, keeps in ((True, lambda p: p[1] > TIMES), ("add", lambda p: True)):
        later = ig.Dose(lambda p: p[1], 0, 20, every=8, count=2, steady_state=how)
        ode = ig.ODE(decay, TIMES, n_states=1, n_theta=2, doses=[first, later], rtol=1e-8)

        def exact(p, keeps=keeps):
            return train(TIMES, p[0], 30, 0, 10, 4, 9) * keeps(p) + second(TIMES, p)

        assert_solves(ode, [0.0], [0.1, 4.0], exact)


@pytest.mark.parametrize("method", ["auto", "explicit"])
def test_a_constant_infusion_that_ends_now(method):
    dose = ig.Dose(lambda p: p[2], 0, 0, rate=lambda p: p[1], steady_state=True)
    ode = ig.ODE(decay, TIMES, n_states=1, n_theta=3, doses=[dose], method=method)
    assert_solves(ode, [0], [0.2, 7, 0.1], lambda p: p[1] / p[0] * np.exp(-p[0] * (TIMES - p[2])))


def test_a_steady_state_under_a_daily_rhythm():
    """The clearance has a period of two dosing intervals, so morning and evening differ."""

    def exact(p):
        def cleared(t):
            return p[0] * (t + 0.8 * np.sin(np.pi * t / 12) * 12 / np.pi)

        starts = 3.0 - 12 * np.arange(200)[:, None]
        return (10 * np.exp(cleared(starts) - cleared(TIMES[2:]))).sum(axis=0)

    def func(y, t, p):
        return -p[0] * (1 + 0.8 * pt.cos(np.pi * t / 12)) * y

    dose = ig.Dose(3, 0, 10, every=12, steady_state=True)
    assert_solves(ig.ODE(func, TIMES[2:], n_states=1, n_theta=1, doses=[dose]), [0], [0.05], exact)


def test_second_derivatives_hold_for_amounts_and_are_refused_for_times():
    dose = ig.Dose(0, 0, lambda p: p[1] ** 2, duration=3)
    ode = ig.ODE(decay, [5.0], n_states=1, n_theta=2, doses=[dose], rtol=1e-9)

    def exact(p):
        return infused(5.0, 0, 3, p[1] ** 2 / 3, p[0])

    hessian = differences(lambda p: differences(exact, p, 1e-4), [0.3, 2.0], 1e-4)
    assert_allclose(ode.solve([0], [0.3, 2], 2).second_sensitivities[0, 0, 1:, 1:], hessian, 1e-5)
    lagged, x = ode.replace(lag={0: lambda p: p[1]}), pt.vector(shape=(2,))
    with pytest.raises(NotImplementedError, match="Only first derivatives"):
        lagged.solve([0], [0.3, 2], 2)
    second = pytensor.grad(pytensor.grad(lagged([0], x).sum(), x)[1], x)
    for mode in ("FAST_COMPILE", "NUMBA"):
        with pytest.raises(NotImplementedError, match="Only first derivatives"):
            second.eval({x: [0.3, 2]}, mode=mode)


def test_an_impossible_schedule_fails_that_solve_alone():
    found = estimated("duration", False, "auto").solve(
        [0.0],
        {"k": 1, "amount": 1, "share": 1}
        | {"time": [1, -1, 1, 1, 1], "every": [1, 1, 0, 1, 1]}
        | {"lag": [1, 1, 1, -1, 1], "length": [1, 1, 1, 1, -1]},
    )
    assert_array_equal(found.status, [0, 6, 6, 6, 6])


def test_an_infusion_of_vanishing_length_is_a_bolus():
    theta = [[0.2, 50, 1.1, 6.3, 0.7, 0.8, length] for length in (0, 1e-300, 1e-13, 1e-9)]
    found = estimated("duration", False, "auto").solve([0.0], theta)["blood"]
    assert_allclose(found, [exactly("bolus", False)(theta[0])] * 4, rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"duration": 1, "rate": 2}, "both duration=1 and rate=2"),
        ({"rate": -2}, "must not be negative, but is -2. To let the model give it"),
        ({"count": 3}, "count=3 needs every="),
        ({"steady_state": True}, "steady_state needs every="),
        ({"every": 1, "count": 10**9}, "limit is 1,000,000"),
        ({"every": np.timedelta64(12, "h")}, "Convert to days"),
        ({"every": 1, "steady_state": "yes"}, "True, False or 'add', not 'yes'"),
    ],
)
def test_a_mistaken_dose_is_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ig.Dose(0, 0, 100, **arguments)


def test_a_lag_has_the_posterior_and_the_metric_of_its_closed_form():
    times = np.arange(0.5, 8, 0.5)

    def curve(lag):
        return train(times, 0.3, 10, lag, 4, 2, length=1.0)

    data = curve(1.2) + np.random.default_rng(0).normal(0, 0.5, len(times))
    with pm.Model() as model:
        dose = ig.Dose(0, 0, 10, duration=1, every=4, count=2)
        ode = ig.ODE(
            decay, times, n_states=1, n_theta=1, doses=[dose], lag={0: pm.Gamma("lag", 2, 1)}
        )
        pm.Normal("y", ode([0], [0.3])[:, 0], 0.5, observed=data)
    grid = np.linspace(0.5, 2, 3001)
    squares = np.array([((curve(lag) - data) ** 2).sum() for lag in grid]) / 0.25
    density = np.log(grid) - grid - squares / 2 - len(times) * np.log(0.5 * np.sqrt(2 * np.pi))
    weights = special.softmax(density)
    mean = weights @ grid
    idata = sample(model, 1000)
    assert_moments(draws_of(idata, "lag"), mean, np.sqrt(weights @ (grid - mean) ** 2))
    assert_evidence(idata, special.logsumexp(density) + np.log(grid[1] - grid[0]))
    geometry = ig.Geometry(model)
    information = geometry.metric({"lag": 1.2}, beta=1) - geometry.metric({"lag": 1.2}, beta=0)
    slope = optimize.approx_fprime([np.log(1.2)], lambda x: curve(np.exp(x[0])))
    assert_allclose(information.item(), (slope**2).sum() / 0.25, rtol=1e-4)
    # The sampler's rough higher derivatives are not refused, as its accept step corrects them.
    full = sample(model, 500, drift="full")
    assert_moments(draws_of(full, "lag"), mean, np.sqrt(weights @ (grid - mean) ** 2))
