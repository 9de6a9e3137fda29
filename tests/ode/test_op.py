"""The ODE as an ordinary PyTensor op, and as a stand-in for PyMC's own."""

import math
import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.replace import vectorize_graph

import pymc_igsmc as ig
from pymc_igsmc.batching.forward import pushforward
from tests.catalogue.dynamics import predator_prey
from tests.helpers import differences, scipy_solution

TIMES = np.array([0.5, 1.0, 3.0])
POINT = np.array([2.0, 1.0, 0.9, 0.5, 0.7, 0.3])
WEIGHTS = np.arange(6.0).reshape(3, 2) - 2


def exact(x):
    return scipy_solution(predator_prey, x[:2], x[2:], TIMES)


@pytest.fixture
def ode():
    return ig.ODE(predator_prey, TIMES, n_states=2, n_theta=4, rtol=1e-9)


def test_it_replaces_differential_equation():
    options = {"func": predator_prey, "times": TIMES, "n_states": 2, "n_theta": 4, "t0": -1}
    results = [
        kind(**options)(y0=list(POINT[:2]), theta=tuple(POINT[2:]), return_sens=True)
        for kind in (pm.ode.DifferentialEquation, ig.ODE)
    ]
    for theirs, ours in zip(*results, strict=True):
        assert_allclose(ours.eval(mode="FAST_COMPILE"), theirs.eval(mode="FAST_COMPILE"), atol=1e-4)


@pytest.mark.filterwarnings("error:Numba will use object mode")
@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", "CVM"])
def test_value_and_gradient_on_every_back_end(ode, mode):
    if mode == "CVM" and not pytensor.config.cxx:
        pytest.skip("There is no C compiler.")
    x = pt.vector()
    y = ode(x[:2], x[2:])
    function = pytensor.function([x], [y, pytensor.grad((y * WEIGHTS).sum(), x)], mode=mode)
    for copy in (function, pickle.loads(pickle.dumps(function))):
        value, gradient = copy(POINT)
        assert_allclose(value, exact(POINT), rtol=1e-7)
        assert_allclose(gradient, differences(lambda v: (exact(v) * WEIGHTS).sum(), POINT), 1e-6)


def test_forward_and_second_derivatives(ode):
    x, direction = pt.vector(), np.linspace(-1, 1, 6)
    y = ode(x[:2], x[2:])
    (forward,) = pushforward([y], [x], [pt.as_tensor(direction)])
    inputs = y.owner.inputs
    (direct,) = y.owner.op.pushforward(inputs, [y], [pt.as_tensor(direction)])
    second = pytensor.grad(pytensor.grad(y[-1, 0], x) @ direction, x)
    found = pytensor.function([x], [forward, direct, second], mode="FAST_COMPILE")(POINT)
    assert_allclose(found[:2], [differences(exact, POINT) @ direction] * 2, atol=1e-7)
    hessian = differences(lambda v: differences(exact, v, 1e-4)[-1, 0], POINT, 1e-4)
    assert_allclose(found[2], hessian @ direction, rtol=1e-4)


def test_plain_numbers_among_the_inputs_leave_the_gradient_right(ode):
    a, b = pt.scalars("a", "b")
    y = ode([2.0, a], [0.9, 0.5, b, 0.3])
    function = pytensor.function([a, b], pytensor.grad(y[-1, 0], [a, b]), mode="FAST_COMPILE")
    assert_allclose(function(1.0, 0.7), differences(exact, POINT)[-1, 0, [1, 4]], rtol=1e-6)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_vectorisation_and_leading_axes(ode, mode):
    one, many = pt.vector(), pt.matrix()
    points = POINT * np.linspace(0.8, 1.2, 3)[:, None]
    y = ode(POINT[:2], one)
    outputs = [vectorize_graph(y, {one: many}), ode(POINT[:2], many)]
    outputs.append(pytensor.grad(outputs[1][:, -1, 0].sum(), many))
    mapped, batched, gradient = pytensor.function([many], outputs, mode=mode)(points[:, 2:])
    points[:, :2] = POINT[:2]
    assert_allclose([mapped, batched], [[exact(x) for x in points]] * 2, rtol=1e-7)
    assert_allclose(gradient, [differences(exact, x)[-1, 0, 2:] for x in points], rtol=1e-6)


def test_the_op_pickles(ode):
    assert_allclose(
        pickle.loads(pickle.dumps(ode)).solve(POINT[:2], POINT[2:]).y, exact(POINT), 1e-7
    )


@pytest.mark.slow
def test_pymcs_other_tools_agree_with_quadrature():
    times = np.arange(1.0, 6)
    data = np.exp(-0.4 * times) + np.array([0.03, -0.04, 0.01, 0.05, -0.02])
    with pm.Model():
        rate = pm.Normal("rate", 0.5, 0.2)
        ode = ig.ODE(lambda y, t, p: -p[0] * y[0], times, n_states=1, n_theta=1)
        curve = pm.Deterministic("curve", ode([1.0], [rate])[:, 0])
        pm.Normal("y", curve, 0.05, observed=data)
        best = pm.find_MAP(progressbar=False)
        prior = pm.sample_prior_predictive(50, random_seed=1).prior
        options = {"random_seed": 1, "progressbar": False}
        idata = pm.sample(1000, tune=300, chains=1, compute_convergence_checks=False, **options)
        predicted = pm.sample_posterior_predictive(idata, **options).posterior_predictive["y"]

    grid = np.linspace(0.1, 0.9, 8001)
    squares = (((np.exp(-grid[:, None] * times) - data) / 0.05) ** 2).sum(1) + (
        grid - 0.5
    ) ** 2 * 25
    weights = np.exp(-squares / 2) / np.exp(-squares / 2).sum()
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    found = best["rate"] if isinstance(best, dict) else best.posterior["rate"].item()
    assert abs(found - grid[weights.argmax()]) < 1e-3
    # NUTS gives some 400 effective draws here, so these are five standard errors.
    assert abs(idata.posterior["rate"].mean() - mean) < 0.25 * sd
    assert_allclose(predicted.mean(("chain", "draw")), np.exp(-mean * times), atol=0.012)
    rates = prior["rate"].values[0, :, None]
    assert_allclose(prior["curve"][0], np.exp(-rates * times), rtol=1e-5)


def branches(y, t, p):
    return [-y[0] if y[0] > 1 else y[0], 0]


def mistaken(**changes):
    arguments = {"func": predator_prey, "times": TIMES, "n_states": 2, "n_theta": 4}
    return ig.ODE(**(arguments | changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [1, 3, 2]}, "3.0 at position 1 is followed by 2.0. Sort"),
        ({"times": [1, np.nan]}, "times must be finite, but has nan at position 1"),
        ({"times": [-1, 1]}, "before t0=0.0"),
        ({"times": []}, "at least one time"),
        ({"times": pt.vector()}, "needs to know the length"),
        ({"func": lambda y, t, p: [y[0]] * 3}, "3 derivatives for n_states=2"),
        ({"func": lambda y, t, p: None}, "Return a list, a tuple or a tensor"),
        ({"func": lambda y, t, p: pt.outer(y, y)}, "2 dimensions"),
        ({"func": lambda y, t, p: [y[0], p[4]]}, "n_theta=4"),
        ({"func": branches}, "pt.switch"),
        ({"func": lambda y, t, p: [math.exp(y[0]), 0]}, "pytensor.tensor"),
        ({"func": lambda y, t, p: pt.sort(y)}, "Sort.*cannot compile"),
        ({"func": lambda y, t, p: pt.j0(y)}, "j0.*cannot compile"),
        ({"func": "f"}, "callable"),
        ({"n_states": 0}, "n_states must be an integer of at least 1, not 0"),
        ({"n_states": 5000}, "more than the 1000"),
        ({"method": "bdf"}, "'auto', 'explicit', 'stiff', not 'bdf'"),
        ({"rtol": -1}, "rtol must be"),
        ({"atol": [1, 2, 3]}, "atol must be"),
        ({"doses": [(1, 2, 5)]}, "state index 2"),
        ({"doses": [(1, 5)]}, "time, state_index, amount"),
        ({"doses": [(-1, 0, 5)]}, "before t0"),
        ({"doses": [("noon", 0, 5)]}, "dose's time must be plain numbers"),
        ({"times": [[1], [2]], "doses": [[], [], []]}, "numbers of subjects differ"),
    ],
)
def test_a_mistake_gets_an_error_that_says_what_to_change(changes, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        mistaken(**changes)


@pytest.mark.parametrize(
    ("y0", "theta", "message"),
    [
        (np.ones(3), np.ones(4), r"y0 has shape \(3,\).*n_states=2"),
        (np.ones(2), np.ones((4, 5)), r"theta has shape \(4, 5\).*n_theta=4"),
        (np.ones((3, 2)), np.ones((5, 4)), "do not broadcast"),
    ],
)
def test_wrong_shapes_are_refused(ode, y0, theta, message):
    for call in (ode, ode.solve):
        with pytest.raises(ValueError, match=message):
            call(y0, theta)


def test_a_list_of_vectors_is_not_guessed_at(ode):
    with pytest.raises(ValueError, match="axis=-1"):
        ode([pt.vector(), pt.vector()], POINT[2:])


def test_a_system_too_large_is_refused():
    for n in (200, 600):
        dense = np.random.default_rng(0).normal(size=(n, n))
        with pytest.raises(ValueError, match="scalar operations"):
            ig.ODE(lambda y, t, p, m=dense: pt.dot(m, y), [1.0], n_states=n, n_theta=1)
    ode = ig.ODE(lambda y, t, p: -p * y, [1.0], n_states=100, n_theta=100)
    with pytest.raises(NotImplementedError, match="use a lower order"):
        ode.solve(np.ones(100), np.ones(100), order=2)
