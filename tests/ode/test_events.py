"""Events at times and at roots, against closed forms."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import pymc_igsmc as ig
from tests.helpers import assert_evidence, assert_moments, differences, draws_of, sample
from tests.ode.common import assert_solves, both_methods, decay, evaluate


@both_methods
def test_an_event_at_an_estimated_time(method):
    times = np.array([1.0, 3, 5])
    cull = ig.Event(lambda p: p[1], lambda y, t, p: [p[2] * y[0] ** 2 + t])
    ode = ig.ODE(decay, times, n_states=1, n_theta=3, events=[cull], method=method)

    def exact(p):
        after = (p[2] * 4 * np.exp(-2 * p[0] * p[1]) + p[1]) * np.exp(-p[0] * (times - p[1]))
        return np.where(times < p[1], 2 * np.exp(-p[0] * times), after)

    assert_solves(ode, [2], [0.3, 2.2, 0.5], exact)


def test_an_event_at_a_fixed_time_has_higher_derivatives_and_a_stated_side():
    squared = ig.Event(1.0, lambda y, t, p: y**2)
    ode = ig.ODE(decay, [1.0], n_states=1, n_theta=1, events=[squared], rtol=1e-9)
    assert_allclose(ode.solve([3], [1], 3).third_sensitivities[0, 0, 1, 1, 1], -72 * np.exp(-2))
    assert_allclose(ode.replace(observe="before_dose").solve([3], [1]).y.item(), 3 / np.e)


def ball(method="auto", floor=0.0, times=(0.3, 1.0, 2.0)):
    bounce = ig.Event(lambda y, t, p: floor - y.height, lambda y, t, p: {"speed": -p.e * y.speed})
    names = {"states": ["height", "speed"], "parameters": ["g", "e"]}
    return ig.ODE(lambda y, t, p: [y.speed, -p.g], times, events=[bounce], method=method, **names)


def heights(p, times=(0.3, 1.0, 2.0)):
    g, e = p
    found = []
    for t in times:
        speed, since = np.sqrt(2 * g), t + np.sqrt(2 / g)
        while since > 2 * speed / g:
            speed, since = e * speed, since - 2 * speed / g
        found.append(speed * since - g * since**2 / 2)
    return np.array(found)


@both_methods
def test_a_ball_bounces(method):
    assert_solves(ball(method), [1, 0], [9.8, 0.8], heights)


@given(st.integers(0, 2**32 - 1))
def test_each_ball_bounces_at_its_own_times(seed):
    theta = np.random.default_rng(seed).uniform([1, 0.75], [12, 1.1], (40, 2))
    assert_allclose(ball().solve([1, 0], theta)["height"], list(map(heights, theta)), atol=1e-6)


@both_methods
@pytest.mark.parametrize("floor", [0.0, 7.3, -1000.0])
def test_a_ball_that_comes_to_rest_does_not_fall_through_the_floor(method, floor):
    shares = [1e-3, 0.1, 0.37, 0.5, 0.8, 0.95, 0.99]
    found = ball(method, floor, [1000.0]).solve([floor + 1, 0], {"g": 9.8, "e": shares})
    assert_array_equal(found.status, 4)


@both_methods
@pytest.mark.parametrize("when", [lambda y, t, p: y[0] - p[1], lambda y, t, p: y[0] >= p[1]])
def test_a_neuron_fires_and_resets(method, when):
    times = np.array([0.2, 3.1, 17.0])

    def exact(p):
        return p[0] * -np.expm1(-(times % -np.log1p(-p[1] / p[0])))

    reset = ig.Event(when, lambda y, t, p: [0])
    options = {"n_states": 1, "n_theta": 2, "method": method, "rtol": 1e-8}
    assert_solves(
        ig.ODE(lambda y, t, p: p[0] - y, times, events=[reset], **options), [0], [2, 1], exact
    )


def count(state=1, by=1):
    return lambda y, t, p: {state: y[state] + by}


def test_only_a_rise_fires_and_not_a_start_above_zero():
    def func(y, t, p):
        return [y[2], 0, -y[0]]

    events = [ig.Event(lambda y, t, p: y[0] - 0.5, count())]
    ode = ig.ODE(func, [1.0, 5.0, 5.5, 30], n_states=3, events=events)
    assert_array_equal(ode.solve([1, 0, 0])[1], [0, 0, 1, 4])


def test_a_state_that_only_approaches_its_level_does_not_fire():
    events = [ig.Event(lambda y, t, p: y[0] - 1, count())]
    ode = ig.ODE(
        lambda y, t, p: [p[0] * (1 - y[0]), 0], [500.0], n_states=2, n_theta=1, events=events
    )
    assert_array_equal(ode.solve([0, 0], np.geomspace(0.1, 1e4, 50)[:, None])[1], 0)


def test_a_dose_sets_off_an_event_and_that_event_another():
    events = [
        ig.Event(lambda y, t, p: y[1] > 0.5, lambda y, t, p: {0: y[0] * p[0]}),
        ig.Event(lambda y, t, p: y[0] > 5, count()),
    ]
    doses = [(lambda p: p[1], 0, 9)]
    ode = ig.ODE(
        lambda y, t, p: [-y[0], 0], [3.0], n_states=2, n_theta=2, doses=doses, events=events
    )
    assert_solves(ode, [0, 0], [0.5, 1], lambda p: 9 * p[:1] * np.exp(p[1] - 3))


def test_events_of_one_instant_all_run_in_their_order():
    def double(y, t, p):
        return {1: 2 * y[1], 0: 0}

    def func(y, t, p):
        return [1 + y[0], 0]

    for when in (1.0, lambda y, t, p: t - 1, lambda y, t, p: y[0] - 2):
        events = [ig.Event(when, double), ig.Event(when, count(by=3))]
        assert ig.ODE(func, [1.5], n_states=2, events=events).solve([0, 1])[1] == 5


def test_an_empty_window_never_opens():
    events = [ig.Event(lambda y, t, p: (t >= 10) & (t < p[0]), count(0))]
    ode = ig.ODE(lambda y, t, p: [0], [20.0], n_states=1, n_theta=1, events=events)
    assert_array_equal(ode.solve([0], [[9], [10], [10.1]]).y.ravel(), [0, 0, 1])


def test_a_thermostat_keeps_its_mode_in_a_state():
    events = [
        ig.Event(lambda y, t, p: y.T - p.high, lambda y, t, p: {"on": 0}),
        ig.Event(lambda y, t, p: p.low - y.T, lambda y, t, p: {"on": 1}),
    ]

    def exact(p):
        heating, cooling = np.log((30 - p[0]) / (30 - p[1])), np.log(p[1] / p[0])
        phase = (10 + heating - np.log(15 / (30 - p[1]))) % (heating + cooling)
        rising = 30 - (30 - p[0]) * np.exp(-phase)
        return np.array([rising if phase < heating else p[1] * np.exp(heating - phase)])

    ode = ig.ODE(
        lambda y, t, p: {"T": pt.switch(y.on > 0.5, 30, 0) - y.T, "on": 0},
        [10.0],
        states=["T", "on"],
        parameters=["low", "high"],
        events=events,
        rtol=1e-9,
    )
    assert_solves(ode, [15, 1], [18, 21], exact)


def test_events_that_set_each_other_off_for_ever_end_in_their_status():
    events = [
        ig.Event(lambda y, t, p: y[0] > 1, lambda y, t, p: [-2]),
        ig.Event(lambda y, t, p: y[0] < -1, lambda y, t, p: [2]),
    ]
    assert ig.ODE(lambda y, t, p: [1], [5.0], n_states=1, events=events).solve([0]).status == 4
    hurrying = ig.ODE(lambda y, t, p: pt.floor(1 / (1 - t)) % 2, [2.0], n_states=1)
    assert hurrying.solve([0]).status == 4


def test_the_op_differentiates_an_event_that_uses_model_variables():
    x = pt.vector(shape=(2,))
    cull = ig.Event(x[0], lambda y, t, p: y * x[1] + 1)
    y = ig.ODE(decay, [3.0], n_states=1, n_theta=1, events=[cull])([2.0], [0.5])

    def exact(x):
        return 2 * x[1] * np.exp(-1.5) + np.exp(-0.5 * (3 - x[0]))

    found = evaluate(pt.grad(y.sum(), x), {x: [1, 0.4]})
    assert_allclose(found, differences(exact, [1, 0.4]), rtol=1e-5)


def test_a_change_point_has_the_posterior_and_the_information_of_its_closed_form():
    days = np.arange(1.0, 21)

    def level(day):
        return 0.3 * np.minimum(days, day) - 0.1 * np.maximum(days - day, 0)

    data = level(9.5) + np.random.default_rng(1).normal(0, 0.3, 20)
    event = ig.Event(lambda y, t, p: y[0] - 0.3 * p[0], lambda y, t, p: {1: -0.1})
    by_event = ig.ODE(lambda y, t, p: [y[1], 0], days, n_states=2, n_theta=1, events=[event])
    by_switch = by_event.replace(
        func=lambda y, t, p: [pt.switch(t < p[0], 0.3, -0.1), 0], events=[]
    )
    grid = np.linspace(7, 12, 5001)
    squares = np.array([((level(day) - data) ** 2).sum() / 0.09 + (day - 10) ** 2 for day in grid])
    density = -squares / 2 - 20 * np.log(0.3) - 10.5 * np.log(2 * np.pi)
    weights = special.softmax(density)
    mean = weights @ grid
    for ode in (by_event, by_switch):
        with pm.Model() as model:
            pm.Normal("y", ode([0, 0.3], [pm.Normal("day", 10, 1)])[:, 0], 0.3, observed=data)
        idata, geometry = sample(model, 1000), ig.Geometry(model)
        assert_moments(draws_of(idata, "day"), mean, np.sqrt(weights @ (grid - mean) ** 2))
        assert_evidence(idata, special.logsumexp(density) + np.log(grid[1] - grid[0]))
        information = geometry.metric({"day": 9.5}, beta=1) - geometry.metric({"day": 9.5}, beta=0)
        assert_allclose(information.item(), 11 * 0.4**2 / 0.09, rtol=1e-5)


@pytest.mark.filterwarnings("error")
def test_an_equality_that_holds_for_an_instant_is_warned_of():
    never = [ig.Event(lambda y, t, p: pt.eq(y[0], 0.5), count(0))]
    for options in (
        {"func": decay, "events": never},
        {"func": lambda y, t, p: 9 * pt.eq(t % 12, 2)},
    ):
        with pytest.warns(UserWarning, match="an instant only"):
            ig.ODE(times=[5.0], n_states=1, n_theta=1, **options)
    daily = [ig.Event(lambda y, t, p: pt.eq(pt.floor(t), 2), count(0))]
    guarded = ig.ODE(
        lambda y, t, p: pt.switch(pt.eq(t, 0), 1, t / t), [5.0], n_states=1, events=daily
    )
    assert_allclose(guarded.solve([0]).y.item(), 6)
