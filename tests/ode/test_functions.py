"""Right-hand sides as people type them: names, NumPy habits and Python's own logic."""

import cProfile
import functools
import pickle
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg

import pymc_igsmc as ig
from tests.helpers import differences, scipy_solution
from tests.ode.common import both_methods, evaluate

TIMES = np.array([1.0, 4.0])
NAMES = {"states": ["gut", "blood"], "parameters": ["ka", "k"]}
MATRIX = np.array([[-1.0, 0.5], [1.0, -0.7]])


def oral(y, t, p):
    return {"blood": p.ka * y.gut - p["k"] * y[1], "gut": -p.ka * y["gut"]}


def bateman(ka, k):
    return ka / (ka - k) * (np.exp(-k * TIMES) - np.exp(-ka * TIMES))


def test_names_go_in_and_come_out():
    ode = ig.ODE(oral, TIMES, atol={"gut": 1e-12}, **NAMES)
    ka = np.array([1.0, 2, 3])
    found = ode.solve({"blood": 0, "gut": 1}, {"k": 0.2, "ka": ka}, order=1)
    assert_allclose(found["blood"], bateman(ka[:, None], 0.2), rtol=1e-5)
    slope = differences(lambda k: bateman(ka[:, None], k), [0.2])[..., 0]
    assert_allclose(found.sensitivity("blood", "k"), slope, rtol=1e-4)
    table = pd.DataFrame({"k": 0.2, "ka": ka})
    assert_array_equal(
        ode.solve(pd.Series({"blood": 0, "gut": 1}), table).y,
        ode.solve([1, 0], table.values[:, ::-1]).y,
    )
    copy = pickle.loads(pickle.dumps(ode)).replace(rtol=1e-7)
    assert (copy.states, copy.parameters) == (("gut", "blood"), ("ka", "k"))


def test_only_what_is_estimated_gets_sensitivities():
    ka, k = pt.vector(), pytensor.shared(0.2)
    ode = ig.ODE(oral, TIMES, **NAMES)
    stacked = pt.stack(pt.broadcast_arrays(ka, k), axis=-1)
    for theta in ({"k": k, "ka": ka}, stacked):
        y = ode({"gut": np.ones((2, 1)), "blood": 0}, theta)
        assert y.owner.op.solver.directions == (2,)
        blood, point = ode.pick(y, "blood"), {ka: [1.0, 2, 3]}
        assert_allclose(evaluate(blood, point)[1], bateman(np.c_[[1, 2, 3]], 0.2), rtol=1e-5)
        exact = differences(lambda x: 2 * bateman(x[:3, None], x[3]).sum(), [1, 2, 3, 0.2])
        slopes = [evaluate(slope, point) for slope in pt.grad(blood.sum(), [ka, k])]
        assert_allclose(np.append(*slopes), exact, rtol=1e-4)


def test_a_name_hides_an_arrays_own_attribute_and_the_rest_still_works():
    def func(y, t, p):
        return pt.dot(MATRIX, y) * p.shape + pt.stack([y.T, y.size]) * p.mean + 0 * y.sum()

    ode = ig.ODE(func, [1.0], states=["T", "size"], parameters=["shape", "mean"])
    exact = linalg.expm(2 * MATRIX + 0.5 * np.eye(2)) @ [1, 2]
    assert_allclose(ode.solve([1, 2], [2, 0.5]).y[0], exact, rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"func": lambda y, t, p: [y.gutt, 0]}, "no state called 'gutt'. Did you mean 'gut'"),
        ({"func": lambda y, t, p: [p["KA"], 0]}, "no parameter called 'KA'. Did you mean 'ka'"),
        ({"func": lambda y, t, p: {"gut": 0, "blod": 0}}, "Did you mean 'blood'"),
        ({"func": lambda y, t, p: {"gut": 0}}, "lacks 'blood'"),
        ({"func": lambda y, t, p: [0] * 3}, "3 derivatives for the 2 states gut, blood"),
        ({"doses": [(0, "Gut", 1)]}, "Did you mean 'gut'"),
        ({"lag": {"guts": 1}}, "lag: There is no state called 'guts'"),
        ({"lag": 1}, "lag must be a dict by state"),
        ({"lag": {"gut": lambda p: p.lag}}, "no parameter called 'lag'"),
        ({"lag": {"gut": lambda y, t, p: 1}}, "function of p alone"),
        ({"bioavailability": {"gut": -1}}, "bioavailability for 'gut' must not be negative"),
        ({"duration": {"gut": 1}, "rate": {0: 1}, "doses": [(0, 0, 1)]}, "'gut' has both"),
        ({"events": [ig.Event(1, lambda y, t, p: {"bloood": 0})]}, "Did you mean 'blood'"),
        ({"events": [ig.Event(lambda y, t, p: y, lambda y, t, p: y)]}, "must return one"),
        ({"events": [(1, 2)]}, "list of ig.Event"),
        ({"states": ["a", "a"]}, "'a' twice"),
        ({"states": "gut"}, "list of names"),
        ({"n_states": 3}, "2 names, but n_states=3"),
        ({"states": None}, "needs states"),
        ({"states": None, "n_states": 2}, r"Give the ODE states=\[...\]"),
    ],
)
def test_a_mistake_in_a_name_gets_the_right_one(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ig.ODE(**({"func": oral, "times": TIMES} | NAMES | changes))


def test_a_mistake_in_the_inputs_gets_the_right_name():
    ode = ig.ODE(oral, TIMES, **NAMES)
    for call in (ode, ode.solve):
        with pytest.raises(ValueError, match="theta: There is no parameter called 'kaa'"):
            call([1, 0], {"kaa": 1, "k": 1})
        with pytest.raises(ValueError, match="y0 lacks 'blood'"):
            call({"gut": 1}, [1, 2])
        with pytest.raises(ValueError, match=r"'ka' \(2,\), 'k' \(3,\)"):
            call([1, 0], {"ka": [1, 2], "k": [1, 2, 3]})


def sized(func):
    return ig.ODE(func, TIMES, n_states=2, n_theta=2)


def test_numpys_dot_is_a_product_even_beside_what_only_tensors_can_do():
    ode = sized(lambda y, t, p: np.dot(MATRIX, y[0].inc(0.0)))
    assert_allclose(ode.solve([1, 2], [0, 0]).y[0], linalg.expm(MATRIX) @ [1, 2], rtol=1e-5)


def filled_in(y, t, p):
    slopes = np.zeros_like(y)
    slopes[0], slopes[1] = -y[1], np.sum(y) - np.mean(y)
    return slopes


@pytest.mark.parametrize(
    "func",
    [
        filled_in,
        lambda y, t, p: np.dot(np.array([[p[0], 1], [-2, p[1]]]), y),
        lambda y, t, p: np.where(t < 0.5, np.cumsum(y), -np.outer(y, p)[0]),
        lambda y, t, p: np.concatenate([np.diff(y), np.clip(y[:1], 0, 0.6)]) * np.prod(p),
    ],
)
def test_numpys_common_functions_mean_what_they_do_on_numbers(func):
    exact = scipy_solution(func, [0.5, 0.3], np.array([0.7, 0.2]), TIMES)
    assert_allclose(sized(func).solve([0.5, 0.3], [0.7, 0.2]).y, exact, rtol=1e-4)


def test_numpys_other_functions_get_advice():
    with pytest.raises(ValueError, match=r"ig\.interpolate for a table"):
        sized(lambda y, t, p: np.interp(t, [0, 1], [0, 1]) * y)


def drifting(counter=iter(range(10**6))):  # noqa: B008
    return next(counter)


@pytest.mark.parametrize(
    ("func", "cause"),
    [
        (lambda y, t, p: -y * np.roll(y, 1), "roll"),
        (lambda y, t, p: -y + np.random.default_rng().normal(), "random numbers"),
        (lambda y, t, p: -y * drifting(), "keep state"),
    ],
)
def test_a_function_that_means_something_else_on_symbols_is_refused(func, cause):
    with pytest.raises(ValueError, match=rf"on plain numbers.*{cause}"):
        sized(func)


def test_the_check_covers_functions_of_data_and_of_model_variables():
    with pm.Model():
        rates, scale = pm.Data("rates", [1.0, 2.0]), pm.LogNormal("scale")
        assert sized(lambda y, t, p: -pt.exp(scale) * rates * y * p[0]).solver.n_inputs == 6
        with pytest.raises(ValueError, match="on plain numbers"):
            sized(lambda y, t, p: -pt.exp(scale) * rates * np.roll(y, 1))


def test_truth_values_may_be_added_and_negated():
    for func, total in (
        (lambda y, t, p: (t > 0.1) + (t > 0.2) + 0 * y, 1.7),
        (lambda y, t, p: ~(t > 0.5) + 0 * y, 0.5),
    ):
        assert_allclose(sized(func).solve([0, 0], [0, 0]).y[0], total)


FLAG = pytensor.shared(1.0)


def is_treated(arm):
    return arm == 1


@pytest.mark.parametrize(
    "test",
    [
        lambda y, t, p: 2 if p[1] == 1 else 1,
        lambda y, t, p: 1.0 != p[1],  # noqa: SIM300
        lambda y, t, p: pt.switch(t % 24 == 0, 1, 0),
        lambda y, t, p: pt.switch(pm.math.floor(t) == 3, 1, 0),
        lambda y, t, p: p[0] in (1, 2),
        lambda y, t, p: p[0] in {1, 2},
        lambda y, t, p: 1 in p,
        lambda y, t, p: y[0] == y[1],
        lambda y, t, p: (p == np.ones(2)).all(),
        lambda y, t, p: any(x == 0 for x in p),
        lambda y, t, p: FLAG == 1,
        lambda y, t, p: is_treated(pt.round(p[0])),
    ],
)
def test_pythons_equality_is_refused_with_pytensors(test):
    with pytest.raises(TypeError, match=r"Line \d+ of .* pt.eq"):
        sized(lambda y, t, p: -y * test(y, t, p))
    assert type(FLAG) is type(pytensor.shared(1.0))
    assert sys.getprofile() is None


def test_equality_of_plain_values_is_left_alone_even_under_a_profiler():
    def func(y, t, p, kind="linear", order=1):
        return -y * pt.switch(pt.eq(p[1], 1), 2, 1) if kind in ("linear",) and order == 1 else y

    with cProfile.Profile():
        found = sized(functools.partial(func, order=1)).solve([1, 1], [[0, 1], [0, 0]])
    assert_allclose(found.y[:, 0, 0], np.exp([-2, -1]), rtol=1e-5)


@pytest.mark.parametrize(
    "func",
    [
        lambda t, y, p: p[0] * y * (1 - y),
        lambda time, x, p: -x,
        lambda _, y, p: -y,
        lambda a, b, c: [b[1], -b[0]],
        lambda t, y: -y,
    ],
)
def test_scipys_order_of_arguments_is_noticed(func):
    with pytest.raises(TypeError, match=r"\(y, t, p\)"):
        sized(func)


def test_a_state_called_t_is_no_mistake():
    found = sized(lambda t, x, p: [-t[0], x]).solve([1, 0], [0, 0])
    assert_allclose(found.y[0], [np.exp(-1), 0.5], rtol=1e-5)


HILL = {
    "ratio": lambda x, n, k: x**n / (k**n + x**n),
    "inverse": lambda x, n, k: 1 / (1 + (k / x) ** n),
    "negative power": lambda x, n, k: 1 / (1 + (x / k) ** -n),
    "complement": lambda x, n, k: 1 - k**n / (k**n + x**n),
    "logistic": lambda x, n, k: pt.sigmoid(n * pt.log(x / k)),
    "guarded": lambda x, n, k: pt.switch(x > 0, 1 / (1 + pt.exp(n * pt.log(k / x))), 0),
    "clipped": lambda x, n, k: 1 / (1 + (k / pt.maximum(x, 0)) ** n),
}


@functools.cache
def hill_hessian(n):
    def level(p):
        def rate(t):
            return HILL["ratio"](-np.expm1(-t), *p) * np.exp(t - 2)

        return integrate.quad(rate, 0, 2, epsabs=1e-13, epsrel=1e-13)[0]

    return differences(lambda p: differences(level, p, 1e-3), [n, 0.5], 1e-3)


@both_methods
@pytest.mark.parametrize("name", HILL)
def test_a_hill_term_from_zero_has_its_second_derivatives(name, method):
    def func(y, t, p):
        return [1 - y[0], HILL[name](y[0], p[0], p[1]) - y[1]]

    powers = [0.5, 1, 1.5, 2, 8]
    ode = ig.ODE(func, [2.0], n_states=2, n_theta=2, method=method)
    found = ode.solve([0, 0], [[n, 0.5] for n in powers], 2).second_sensitivities
    assert np.isfinite(found).all()
    assert_allclose(found[:, 0, 1, 2:, 2:], list(map(hill_hessian, powers)), atol=2e-4)


def test_a_plot_of_a_solution_has_its_names_and_times():
    axes = ig.plot_fit(ig.ODE(oral, TIMES, **NAMES).solve([1, 0], [[1, 0.2], [1, 0.3]]))
    assert [panel.get_ylabel() for panel in axes] == ["gut", "blood"]
    assert_array_equal(axes[1].lines[0].get_xdata(), TIMES)
