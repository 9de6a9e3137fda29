"""Switches on time and on the state, which the solver must find by itself."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate

import pymc_igsmc as ig
from tests.ode.common import assert_solves, both_methods, evaluate, infused

ONE = {"n_states": 1, "n_theta": 2}


def window(t, start, length=0.5):
    return (t > start) & (t < start + length)


# Each is 1 for half an hour from p[1] on.
WINDOWS = {
    "comparisons": lambda t, p: pt.switch(window(t, p[1]), 1.0, 0.0),
    "product": lambda t, p: 1.0 * (t - p[1] >= 0) * (0.5 >= t - p[1]),  # noqa: SIM300
    "abs": lambda t, p: abs(t - p[1] - 0.25) < 0.25,
    "square": lambda t, p: (t - p[1] - 0.25) ** 2 < 0.25**2,
    "logarithm": lambda t, p: (pt.log(t) > pt.log(p[1])) & (pt.sqrt(t) < pt.sqrt(p[1] + 0.5)),
    "signs": lambda t, p: (pt.sign(t - p[1]) - pt.sign(t - p[1] - 0.5)) / 2,
    "floor": lambda t, p: pt.eq(pt.floor(2 * (t - p[1])), 0),
    "ceil": lambda t, p: pt.eq(pt.ceil((t - p[1]) / 0.5), 1),
    "round": lambda t, p: pt.eq(pt.round(2 * (p[1] + 0.25 - t)), 0),
    "remainder": lambda t, p: (t - p[1]) % 100 < 0.5,
    "cosine": lambda t, p: pt.cos((t - p[1] - 0.25) / 20) > np.cos(0.25 / 20),
    "table": lambda t, p: ig.interpolate(t - p[1], [-1, 0, 0.5], [0.0, 1, 0], "step"),
    "knots": lambda t, p: pt.as_tensor([0.0, 1, 0])[pt.searchsorted(p[1] + np.array([0, 0.5]), t)],
}


@both_methods
@pytest.mark.parametrize("name", WINDOWS)
def test_a_short_input_is_found_however_it_is_written(name, method):
    def func(y, t, p):
        return 100 * WINDOWS[name](t, p) - p[0] * y

    ode = ig.ODE(func, [48.0], method=method, **ONE)
    for start in (11.3, 30.0):
        assert_solves(ode, [0], [0.1, start], lambda p: infused([48.0], p[1], 0.5, 100, p[0]))


@given(st.integers(0, 2**32 - 1), st.sampled_from(["comparisons", "cosine", "remainder"]))
def test_each_lane_has_its_own_switches(seed, name):
    theta = np.random.default_rng(seed).uniform([0.01, 0.1], [0.2, 47], (40, 2))
    ode = ig.ODE(lambda y, t, p: 100 * WINDOWS[name](t, p) - p[0] * y, [48.0], **ONE)
    found = ode.solve([0.0], theta, 1)
    assert_allclose(found.y.ravel(), infused(48, theta[:, 1], 0.5, 100, theta[:, 0]), rtol=2e-5)
    assert_array_equal(ode.solve([0.0], theta[::-1], 1).sensitivities, found.sensitivities[::-1])


def test_a_switch_follows_its_data():
    with pm.Model():
        start = pm.Data("start", 30.0)
        ode = ig.ODE(lambda y, t, p: 100 * window(t, start) - 0.1 * y, [48.0], n_states=1)
        level = ode([0.0])
        for value in (30.0, 11.0):
            pm.set_data({"start": value})
            assert_allclose(evaluate(level).item(), infused(48, value, 0.5, 100, 0.1), rtol=1e-5)


@both_methods
def test_an_estimated_period(method):
    def exact(p):
        return infused([160.0], p[1] * np.arange(8)[:, None], 0.5, 100, p[0]).sum(axis=0)

    ode = ig.ODE(lambda y, t, p: 100 * (t % p[1] < 0.5) - p[0] * y, [160.0], method=method, **ONE)
    assert_solves(ode, [0], [0.05, 24], exact)


def test_a_fast_rhythm_is_not_aliased_by_long_steps():
    ode = ig.ODE(lambda y, t, p: p[0] * (pt.cos(2 * np.pi * t / 24) < p[1]), [2400.0], **ONE)
    assert_solves(ode, [0], [1, -0.99], lambda p: p[:1] * 2400 * (1 - np.arccos(p[1]) / np.pi))


def test_a_table_indexed_by_the_day_does_not_run_past_its_end():
    rain = np.zeros(60)
    rain[41] = 10

    def func(y, t, p):
        return pt.as_tensor(rain)[t.astype("int64")] - 0.1 * y

    ode = ig.ODE(func, [60.0], n_states=1)
    assert_allclose(ode.solve([0]).y.item(), infused(60, 41, 1, 10, 0.1), rtol=1e-5)
    assert ode.replace(times=[61.0]).solve([0]).status == 3


PULSES = {
    "tanh": lambda t, c, m: (m.tanh(100 * (t - c)) - m.tanh(100 * (t - c - 0.5))) / 2,
    "logistic": lambda t, c, m: 1 / (1 + m.exp(-20 * (t - c))) / (1 + m.exp(20 * (t - c - 0.2))),
    "bell": lambda t, c, m: m.exp(-(((t - c) / 0.02) ** 2)),
    "expanded bell": lambda t, c, m: m.exp(-100 * (t * t - 2 * c * t + c * c)),
    "log-normal": lambda t, c, m: m.exp(-1e5 * m.log(t / c) ** 2),
    "Lorentz": lambda t, c, m: 1 / (1 + 1e4 * (t - c) ** 2) ** 4,
    "triangle": lambda t, c, m: m.maximum(0, 1 - 10 * abs(t - c)),
    "periodic": lambda t, c, m: m.exp(1e5 * (m.cos((t - c) / 20) - 1)),
    "transit": lambda t, c, m: (40 * m.maximum(t - c, 0)) ** 3 * m.exp(-40 * m.maximum(t - c, 0)),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("centre", [lambda p: 30.0, lambda p: p[0]], ids=["fixed", "estimated"])
@pytest.mark.parametrize("name", PULSES)
def test_a_narrow_smooth_pulse_is_not_stepped_over(name, centre):
    def func(y, t, p):
        return PULSES[name](t, centre(p), pt)

    area = integrate.quad(PULSES[name], 28, 32, (30.0, np), points=[29.9, 30, 30.1, 30.5])[0]
    found = ig.ODE(func, [100.0], n_states=1, n_theta=1).solve([1.0], [30.0])
    assert_allclose(found.y.item(), 1 + area, rtol=2e-5)


def test_a_pulse_that_cannot_be_placed_is_warned_of():
    def func(y, t, p):
        return pt.exp(-1e6 * (pt.exp(-t / 50) - 0.5) ** 2)

    with pytest.warns(UserWarning, match="breakpoints"):
        ig.ODE(func, [100.0], n_states=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = ig.ODE(func, [100.0], n_states=1, breakpoints=[50 * np.log(2)]).solve([1.0])
        ig.ODE(lambda y, t, p: pt.exp(pt.sin(t) - pt.exp(-t)) / (1 + t**1.5), [9.0], n_states=1)
    assert_allclose(found.y.item(), 1 + np.sqrt(np.pi) / 10, rtol=1e-4)


def test_a_state_used_as_a_clock():
    ode = ig.ODE(lambda y, t, p: [p[0], 100 * window(y[0], p[1])], [48.0], n_states=2, n_theta=2)
    assert_solves(ode, [0, 0], [2, 30], lambda p: 50 / p[:1], state=1)


@both_methods
def test_sensitivities_across_a_switch_on_the_state(method):
    def func(y, t, p):
        return pt.switch(y < p[2], p[0], p[1]) * y

    ode = ig.ODE(func, [3.0], n_states=1, n_theta=3, method=method)
    assert_solves(ode, [1], [1, 0.2, 2], lambda p: p[2:] * np.exp(p[1] * (3 - np.log(p[2]) / p[0])))
    with pytest.raises(NotImplementedError, match="Only first derivatives"):
        ode.solve([1], [1, 0.2, 2], 2)
    never = ode.solve([1], [0.1, 0.2, 2], 2).second_sensitivities
    assert_allclose(never[0, 0, 1, 1], 9 * np.exp(0.3), rtol=1e-5)


@both_methods
@pytest.mark.parametrize("level", [0.5, 0.999, 0.99999])
def test_the_time_above_a_level_that_a_peak_barely_passes(method, level):
    def func(y, t, p):
        return [y[1], -y[0], y[0] > p[0]]

    ode = ig.ODE(func, [5 * np.pi], n_states=3, n_theta=1, method=method, rtol=1e-9)
    assert_solves(ode, [0, 1, 0], [level], lambda p: 6 * np.arccos(p), state=2, rtol=1e-3)


def test_second_derivatives_across_a_kink_are_refused_but_a_guard_at_zero_is_free():
    guarded = ig.ODE(lambda y, t, p: -p[0] * pt.maximum(y, 0), [2.0, 200], n_states=1, n_theta=1)
    found = guarded.solve([1.0], [1.0], 2)
    assert_allclose(found.second_sensitivities[0, 0, 1, 1], 4 * np.exp(-2), rtol=1e-4)
    crossing = ig.ODE(lambda y, t, p: [y[0] / 9 - p[0], abs(y[0])], [2.0], n_states=2, n_theta=1)
    with pytest.raises(NotImplementedError, match="Only first derivatives"):
        crossing.solve([1.0, 0.0], [1.0], 2)


@both_methods
def test_a_root_that_exists_on_one_side_of_its_switch_only(method):
    def func(y, t, p):
        return [1 + pt.cos(t) * 1e-30, pt.switch(y[0] > p[0], (y[0] - p[0]) ** p[1], 0)]

    ode = ig.ODE(func, [3.0], n_states=2, n_theta=2, method=method)
    assert_solves(ode, [0, 0], [1.1, 1.5], lambda p: (3 - p[:1]) ** (p[1] + 1) / (p[1] + 1), 1)


@both_methods
def test_a_reservoir_empties_stays_empty_and_fills_again(method):
    """It is drawn down at the rate p[0] while it holds anything, and its inflow is p[1] t."""

    def func(y, t, p):
        drawn = pt.switch(y[0] > 0, p[0], 0)
        return [p[1] * t - drawn, drawn]

    times = np.array([0.5, 4, 9, 13])

    def exact(p):
        refilled = p[1] / 2 * np.maximum(times - p[0] / p[1], 0) ** 2
        return np.where(times < 1, 1 - p[0] * times + p[1] / 2 * times**2, refilled)

    ode = ig.ODE(func, times, n_states=2, n_theta=2, method=method)
    assert_solves(ode, [1, 0], [1.2, 0.2], exact)
    assert_solves(ode, [1, 0], [1.2, 0.2], lambda p: 1 + p[1] / 2 * times**2 - exact(p), state=1)


def test_an_empty_reservoir_under_a_tide_and_a_dose():
    def func(y, t, p):
        return p[0] * pt.sin(t) ** 2 - pt.switch(y > 0, p[1], 0)

    def exact(p):
        """The walk that is reflected at zero, on a fine grid."""
        t = np.linspace(0, 20, 400_001)
        free = p[0] * (t / 2 - np.sin(2 * t) / 4) - p[1] * t + 0.3 * (t >= 10)
        return (free - np.minimum.accumulate(np.minimum(free, 0)))[20_000::20_000]

    ode = ig.ODE(func, np.arange(1.0, 21), doses=[(10, 0, 0.3)], **ONE)
    assert_solves(ode, [0], [1, 0.8], exact, rtol=1e-4)


@both_methods
def test_dry_friction_holds_a_body_until_the_force_exceeds_it(method):
    times = np.array([0.5, 2, 5.0])

    def exact(p):
        slowing = np.maximum(1 + p[0] * times**2 / 2 - p[1] * times, 0)
        return np.where(times < 3, slowing, p[0] / 2 * (times - p[1] / p[0]) ** 2)

    ode = ig.ODE(lambda y, t, p: p[0] * t - p[1] * pt.sign(y), times, method=method, **ONE)
    assert_solves(ode, [1], [0.4, 1.5], exact)


def test_a_chain_of_tanks_that_are_all_empty():
    def func(y, t, p):
        out = pt.switch(y[:5] > 0, np.arange(2.0, 7), 0)
        return [p[0] - out[0], out[:-1] - out[1:], out[-1]]

    ode = ig.ODE(func, [50.0], n_states=6, n_theta=1)
    assert_solves(ode, [1, 2, 0, 1, 1, 0], [0.5], lambda p: 5 + 50 * p, state=5)


def test_sliding_along_a_curve_in_two_states():
    def func(y, t, p):
        return [y[1], pt.switch(y[1] + p[0] * y[0] > 0, -4.0, 4.0)]

    def exact(p):
        hit = (np.sqrt(16 + 8 * p[0] ** 2) - 4) / (4 * p[0])
        return (1 - 2 * hit**2) * np.exp(-p * (3 - hit))

    assert_solves(ig.ODE(func, [3.0], n_states=2, n_theta=1, rtol=1e-8), [1, 0], [1.0], exact)


@pytest.mark.parametrize("kind", ["linear", "step"])
def test_a_long_table_in_data_adds_no_sensitivities(kind):
    knots = np.linspace(0, 10, 1000)
    with pm.Model():
        values, rate = pm.Data("values", np.sin(knots)), pt.scalar()
        captured = ig.ODE(
            lambda y, t, p: p[0] * ig.interpolate(t, knots, values, kind),
            [10.0],
            n_states=1,
            n_theta=1,
        )([0.0], [rate])
        passed = ig.ODE(
            lambda y, t, p: p[0] * ig.interpolate(t, knots, p[1:], kind),
            [10.0],
            n_states=1,
            n_theta=1001,
        )([0.0], pt.concatenate([[rate], values]))
    weights = np.full(1000, 10 / 999)
    weights[[0, -1]] *= [0.5, 0.5] if kind == "linear" else [1, 0]
    for y in (captured, passed):
        assert y.owner.op.solver.directions == (1,)
        assert y.owner.op.solver.equations.size < 100
        assert_allclose(evaluate(pt.grad(y.sum(), rate), {rate: 2}), weights @ np.sin(knots), 1e-6)
    # A gradient that does ask for the data still gets it.
    assert_allclose(evaluate(pt.grad(captured.sum(), values), {rate: 2}), 2 * weights, atol=1e-9)


def test_a_table_whose_times_are_data():
    with pm.Model():
        knots = pm.Data("knots", [0.0, 1, 3])
        y = ig.ODE(lambda y, t, p: ig.interpolate(t, knots, [0, 2, 0]), [9.0], n_states=1)([0])
        assert_allclose(evaluate(y).item(), 3)
        pm.set_data({"knots": [5.0, 5.1, 5.2]})
        assert_allclose(evaluate(y).item(), 0.2)
        pm.set_data({"knots": [5.0, 4, 6]})
        with pytest.raises(ValueError, match="strictly increasing"):
            evaluate(y)


def test_one_edge_written_twice_slides_as_one_or_fails():
    def overflow(second):
        def func(y, t, p):
            return [1 - 3 * (y[0] > p[0]), 3 * second(y, p)]

        return ig.ODE(func, [10.0], n_states=2, n_theta=1).solve([0, 0], [2.1])

    for alike in (lambda y, p: p[0] <= y[0], lambda y, p: ~(y[0] - p[0] < 0)):
        assert_allclose(overflow(alike).y[0], [2.1, 7.9])
    assert overflow(lambda y, p: y[0] / p[0] > 1).status == 4


def test_absorption_at_a_fixed_rate_is_an_infusion_even_at_steady_state():
    def func(y, t, p):
        absorbed = pt.switch(y[0] > 0, p[0], 0)
        return [-absorbed, absorbed - p[1] * y[1]]

    times, dose = [1.3, 5.1, 13.7, 30.2], ig.Dose(0, 0, 100, every=12, count=3, steady_state=True)
    starts = 12.0 * np.arange(-50, 3)[:, None]
    ode = ig.ODE(func, times, doses=[dose], **ONE | {"n_states": 2})
    assert_solves(
        ode, [0, 0], [30, 0.1], lambda p: infused(times, starts, 100 / p[0], *p).sum(0), 1
    )
