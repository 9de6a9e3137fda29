"""Doses, breakpoints, tables and subjects, against closed forms."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymc_igsmc as ig
from tests.helpers import assert_moments, draws_of, sample

both_methods = pytest.mark.parametrize("method", ["explicit", "stiff"])


def decay(y, t, p):
    return -p[0] * y[0]


def superposed(times, doses, rate):
    delays = [(np.asarray(times) - when, amount) for when, _, amount in doses]
    return sum(amount * np.exp(-rate * np.maximum(t, 0)) * (t >= 0) for t, amount in delays)


def evaluate(expression, point=None):
    return expression.eval(point, mode="FAST_COMPILE")


@both_methods
@given(st.lists(st.tuples(st.integers(0, 12), st.just(0), st.floats(0.1, 100)), min_size=1))
def test_doses_superpose_in_any_order(method, doses):
    times = [0, 1, 2.5, 4, 4, 10]
    ode = ig.ODE(decay, times, n_states=1, n_theta=1, doses=doses, method=method)
    found = ode.solve([0.0], [0.3], order=1)
    assert_allclose(found.y[:, 0], superposed(times, doses, 0.3), rtol=1e-5)
    slope = (superposed(times, doses, 0.3 + 1e-6) - superposed(times, doses, 0.3 - 1e-6)) / 2e-6
    assert_allclose(found.sensitivities[:, 0, 1], slope, rtol=1e-4)


def test_an_observation_at_a_dose_sees_the_stated_side():
    ode = ig.ODE(decay, [0, 1], n_states=1, n_theta=1, doses=[(0, 0, 5), (1, 0, 2)])
    assert_allclose(ode.solve([1.0], [0.0]).y[:, 0], [6, 8])
    assert_allclose(ode.replace(observe="before_dose").solve([1.0], [0.0]).y[:, 0], [1, 6])


def test_the_gradient_reaches_a_doses_amount():
    share = pt.scalar()
    doses = [(0, 0, 10 * share), (1, 0, 10 * share), (1.5, 0, 3.0)]
    y = ig.ODE(decay, [2.0], n_states=1, n_theta=1, doses=doses)([0.0], [0.5])
    slope = evaluate(pytensor.grad(y.sum(), share), {share: 0.7})
    assert_allclose(slope, 10 * (np.exp(-1) + np.exp(-0.5)), rtol=1e-5)


def test_an_estimated_amount_has_its_conjugate_posterior():
    times = np.arange(1.0, 8)
    shape = superposed(times, [(0, 0, 1), (3, 0, 1)], 0.4)
    data = 2 * shape + np.random.default_rng(0).normal(0, 0.1, 7)
    with pm.Model() as model:
        amount = pm.Normal("amount", 0, 3)
        ode = ig.ODE(decay, times, n_states=1, n_theta=1, doses=[(0, 0, amount), (3, 0, amount)])
        pm.Normal("y", ode([0.0], [0.4])[:, 0], 0.1, observed=data)
    precision = 1 / 9 + shape @ shape / 0.01
    mean = shape @ data / 0.01 / precision
    assert_moments(draws_of(sample(model, 2000), "amount"), mean, precision**-0.5)
    with pytest.raises(ValueError, match=r"model\s+variable"):
        ode.solve([0.0], [0.4])


@both_methods
def test_no_short_pulse_is_stepped_over(method):
    options = {"n_states": 1, "n_theta": 1, "method": method}
    plain = ig.ODE(lambda y, t, p: p * ((t > 50) & (t - 50 < 1e-3)), [100.0], **options)
    assert_allclose(plain.solve([0.0], [1e3]).y, 1, rtol=1e-8)
    edges = [day + offset for day in (0, 24, 48) for offset in (0, 0.01)]
    daily = ig.ODE(lambda y, t, p: p * (t % 24 < 0.01), [70.0], breakpoints=edges, **options)
    assert_allclose(daily.solve([0.0], [100]).y, 3, rtol=1e-8)


@both_methods
@pytest.mark.parametrize(
    ("kind", "areas"), [("linear", [2.5, 5, 5.005, 15.5015]), ("step", [2, 3, 3.003, 23.996])]
)
def test_an_input_from_a_table_integrates_exactly(method, kind, areas):
    knots, values = [1, 3, 3.001, 6], [1, 3, 7, 0]

    def func(y, t, p):
        return [ig.interpolate(t, knots, values, kind), ig.interpolate(t, knots, p, kind)]

    found = ig.ODE(func, [2, 3, 3.001, 7], n_states=2, n_theta=4, method=method).solve(
        [0, 0], values, 1
    )
    assert_allclose(found.y, np.column_stack([areas, areas]), rtol=1e-8)
    assert_allclose(found.sensitivities[:, 1, 2:] @ values, found.y[:, 1], rtol=1e-8)


SUBJECT_TIMES = [[1.0, 2, 6], [0.5], [3, 4]]
SUBJECT_DOSES = [[], [(0, 0, 5.0)], [(1, 0, 2.0), (3.5, 0, 4.0)]]


def test_subjects_have_their_own_times_doses_and_parameters():
    ode = ig.ODE(decay, SUBJECT_TIMES, n_states=1, n_theta=1, doses=SUBJECT_DOSES)
    rates = np.random.default_rng(0).uniform(0.1, 1, (5, 3, 1))
    exact = [
        np.concatenate(
            [
                superposed(times, [(0, 0, 1), *doses], rate)
                for times, doses, rate in zip(SUBJECT_TIMES, SUBJECT_DOSES, own, strict=True)
            ]
        )
        for own in rates
    ]
    assert_array_equal(ode.mask.sum(axis=1), [3, 1, 2])
    assert_allclose(ode.solve([1.0], rates).y[:, ode.mask, 0], exact, rtol=1e-5)
    assert_allclose(evaluate(ode([1.0], rates[0])[ode.mask][:, 0]), exact[0], rtol=1e-5)


def test_subjects_can_have_their_own_symbolic_amounts():
    amounts = pt.vector(shape=(2,))
    shared = ig.ODE(decay, [2.0], n_states=1, n_theta=1, doses=[(1, 0, amounts)])
    own = shared.replace(doses=[[(1, 0, amounts[0])], [(1, 0, amounts[1])]])
    for ode in (shared, own):
        found = evaluate(ode([0.0], [1.0]), {amounts: [2.0, 3.0]})
        assert_allclose(found.ravel(), np.exp(-1) * np.array([2, 3]), rtol=1e-5)


def test_a_new_time_grid_keeps_the_doses():
    ode = ig.ODE(decay, [1.0], n_states=1, n_theta=1, doses=[(0, 0, 2), (5, 0, 1)])
    grid = np.linspace(0, 9, 50)
    found = ode.replace(times=grid).solve([0.0], [0.2]).y[:, 0]
    assert_allclose(found, superposed(grid, [(0, 0, 2), (5, 0, 1)], 0.2), rtol=1e-5)


def test_the_right_hand_side_may_use_data_from_its_surroundings():
    rates = pytensor.shared(np.array([0.1, 0.2]))
    ode = ig.ODE(lambda y, t, p: -rates * p[0] * y, [1.0], n_states=2, n_theta=1)
    y = ode([1.0, 1.0], [2.0])
    rates.set_value(np.array([0.5, 1.0]))
    assert_allclose(evaluate(y)[0], np.exp([-1, -2]), rtol=1e-5)
    assert_allclose(ode.solve([1, 1], [2]).y[0], np.exp([-1, -2]), rtol=1e-5)
