"""The integrators and their sensitivities, against SciPy, closed forms and finite differences."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, special

import pymc_igsmc as ig
from tests.catalogue.dynamics import fitzhugh_nagumo, predator_prey, robertson
from tests.helpers import differences, scipy_solution

both_methods = pytest.mark.parametrize("method", ["explicit", "stiff"])
TIMES = np.array([0.0, 0.5, 2.0, 2.0, 5.0])


def forced(y, t, p, m=pt):
    return [p[0] * y[1] * m.cos(p[1] * t) - y[0] ** 3, m.exp(-y[0] * p[1]) - p[0] * y[1]]


@both_methods
def test_states_match_scipy_with_repeated_times_and_t0(method):
    ode = ig.ODE(forced, TIMES, n_states=2, n_theta=2, method=method, rtol=1e-9)
    exact = scipy_solution(lambda *a: forced(*a, m=np), [1, 0.5], [0.8, 1.3], np.unique(TIMES))
    assert_allclose(ode.solve([1, 0.5], [0.8, 1.3]).y, exact[[0, 1, 2, 2, 3]], atol=1e-8)


@both_methods
@pytest.mark.parametrize("order", [1, 2, 3])
def test_each_order_is_the_derivative_of_the_one_below(method, order):
    ode = ig.ODE(forced, TIMES, n_states=2, n_theta=2, method=method, rtol=1e-11)
    name = ["y", "sensitivities", "second_sensitivities", "third_sensitivities"]
    x = np.array([1, 0.5, 0.8, 1.3])
    expected = differences(
        lambda v: getattr(ode.solve(v[:2], v[2:], order - 1), name[order - 1]), x, 1e-4
    )
    found = getattr(ode.solve(x[:2], x[2:], order), name[order])
    assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


@both_methods
def test_the_method_has_order_five_for_states_and_sensitivities(method):
    """With tolerances that never bind, the output times are the steps."""

    def errors(n):
        times = np.linspace(0, 2, n + 1)
        options = {"n_states": 1, "n_theta": 1, "method": method, "rtol": 1e3, "atol": 1e3}
        ode = ig.ODE(lambda y, t, p: -p[0] * y[0] ** 2 * pt.cos(t), times, **options)
        found, exact = ode.solve([1.0], [0.5], 1), 1 / (1 + 0.5 * np.sin(times))
        slope = found.sensitivities[:, 0, 1] + np.sin(times) * exact**2
        return np.abs(found.y[:, 0] - exact).max(), np.abs(slope).max()

    counts = np.array([16, 32, 64])
    orders = -np.polyfit(np.log(counts), np.log([errors(n) for n in counts]), 1)[0]
    assert (orders > 4.7).all(), orders
    assert (orders < 6).all(), orders


def test_sensitivities_of_fitzhugh_nagumo_have_their_known_values():
    ode = ig.ODE(fitzhugh_nagumo, [1.0], n_states=2, n_theta=3, rtol=1e-10)
    found = ode.solve([-1, 1], [0.2, 0.2, 3], order=2)
    assert_allclose(found.y[0], [1.8356873, 0.97397320], rtol=1e-7)
    assert_allclose(found.sensitivities[0, 0, 2:], [0.35470113, -0.37716506, 0.63511076], rtol=1e-6)
    assert_allclose(found.second_sensitivities[0, 0, 4, 4], -1.3013789, rtol=1e-6)


def relaxation(y, t, p):
    return [y[1], p[0] * (1 - y[0] ** 2) * y[1] - y[0]]


@pytest.mark.parametrize("method", ["auto", "stiff"])
@pytest.mark.parametrize(
    ("func", "y0", "theta", "times"),
    [
        (robertson, [1, 0, 0], [0.04, 3e7, 1e4], np.geomspace(1e-3, 1e8, 12)),
        (relaxation, [2, 0], [1000.0], np.array([100.0, 700, 1200, 2000])),
    ],
)
def test_stiff_systems_match_radau(method, func, y0, theta, times):
    ode = ig.ODE(func, times, n_states=len(y0), n_theta=len(theta), method=method)
    exact = scipy_solution(func, y0, theta, times, method="Radau", rtol=1e-9, atol=1e-18)
    assert_allclose(ode.solve(y0, theta).y, exact, rtol=1e-4)


def test_stiff_sensitivities_match_differences_of_radau():
    times, theta = np.array([0.1, 10, 1000]), np.array([0.04, 3e7, 1e4])

    def log_states(log_theta):
        options = {"method": "Radau", "rtol": 1e-9, "atol": 1e-16}
        return np.log(scipy_solution(robertson, [1, 0, 0], np.exp(log_theta), times, **options))

    found = ig.ODE(robertson, times, n_states=3, n_theta=3).solve([1, 0, 0], theta, 1)
    relative = found.sensitivities[..., 3:] * theta / found.y[..., None]
    assert_allclose(relative, differences(log_states, np.log(theta), 1e-3), atol=1e-4)


def test_auto_switches_particle_by_particle_where_explicit_gives_up():
    rates, times = np.geomspace(0.1, 1e12, 40)[:, None], np.array([1.0, 5.0])
    ode = ig.ODE(lambda y, t, p: p[0] * (pt.cos(t) - y[0]), times, n_states=1, n_theta=1)
    exact = rates * (rates * (np.cos(times) - np.exp(-rates * times)) + np.sin(times))
    assert_allclose(ode.solve([0.0], rates).y[..., 0], exact / (1 + rates**2), rtol=2e-5)
    assert ode.replace(method="explicit").solve([0.0], rates).status[-1] != 0


@given(st.integers(0, 2**32 - 1), st.integers(1, 70))
def test_a_particle_does_not_depend_on_its_neighbours(seed, n):
    rng = np.random.default_rng(seed)
    ode = ig.ODE(predator_prey, TIMES, n_states=2, n_theta=4, max_steps=300)
    y0, theta = rng.lognormal(1, 2, (n, 2)), rng.normal(1, 2, (n, 4))
    order, together = rng.permutation(n), ode.solve(y0, theta, 1)
    shuffled, alone = ode.solve(y0[order], theta[order], 1), ode.solve(y0[0], theta[0], 1)
    assert_array_equal(shuffled.sensitivities, together.sensitivities[order])
    assert_array_equal(shuffled.status, together.status[order])
    assert_array_equal(alone.y, together.y[0])


@pytest.mark.parametrize("method", ["auto", "explicit", "stiff"])
def test_a_failure_gives_nan_and_a_status_for_that_particle_alone(method):
    ode = ig.ODE(lambda y, t, p: p[0] * y**2, [0.1, 2.0], n_states=1, n_theta=1, method=method)
    found = ode.solve([1.0], [[-1.0], [1.0], [np.nan], [np.inf], [0.25]], order=1)
    assert_array_equal(found.status != 0, [False, True, True, True, False])
    assert np.isnan(found.y[1:4]).all()
    assert np.isnan(found.sensitivities[1:4]).all()
    assert_allclose(found.y[[0, 4], 1, 0], [1 / 3, 2], rtol=1e-5)


def test_the_step_limit_holds():
    ode = ig.ODE(
        lambda y, t, p: [y[1], -p[0] * y[0]], [100.0], n_states=2, n_theta=1, max_steps=200
    )
    found = ode.solve([1, 0], [[1e4], [1e-3]])
    assert_array_equal(found.status, [1, 0])
    assert found.n_steps[0] <= 2 * 201


@both_methods
@pytest.mark.parametrize("n", [0.6, 1.0, 2.5])
def test_a_power_of_a_state_that_starts_at_zero(method, n):
    ode = ig.ODE(lambda y, t, p: [1, y[0] ** p[0]], [2.0], n_states=2, n_theta=1, method=method)
    found, exact = ode.solve([0, 0], [n], 1), 2 ** (n + 1) / (n + 1)
    assert_allclose(found.y[0, 1], exact, rtol=1e-5)
    assert_allclose(found.sensitivities[0, 1], [2**n, 1, exact * (np.log(2) - 1 / (n + 1))], 1e-3)


@pytest.mark.parametrize(("n", "first", "second"), [(1, 1, 0), (2, 0, 2), (2.5, 0, 0)])
def test_a_power_of_a_state_that_rests_at_zero(n, first, second):
    ode = ig.ODE(lambda y, t, p: [0, y[0] ** p[0]], [1.0], n_states=2, n_theta=1)
    found = ode.solve([0, 0], [n], 2)
    assert_allclose(found.sensitivities[0, 1], [first, 1, 0])
    assert_allclose(found.second_sensitivities[0, 1, 0, 0], second)


@both_methods
def test_a_tank_drains_through_a_root_and_stays_empty(method):
    times = np.array([1, 1.999, 3])
    ode = ig.ODE(lambda y, t, p: -p[0] * pt.sqrt(y), times, n_states=1, n_theta=1, method=method)
    found, left = ode.solve([1.0], [1.0], 1), np.maximum(1 - times / 2, 0)
    assert_allclose(found.y[:, 0], left**2, atol=1e-6)
    assert_allclose(found.sensitivities[:, 0, 1], -times * left, atol=1e-4)


@both_methods
def test_a_state_at_rest_has_accurate_sensitivities(method):
    def turnover(y, t, p):
        return p[2] * (p[0] - p[1] * y)

    ode = ig.ODE(turnover, [1.0, 50.0], n_states=1, n_theta=3, method=method)
    decay = np.exp(-0.7 * np.array([1, 50]))
    exact = np.column_stack([decay, (1 - decay) / 0.7, -(1 - decay) / 0.49 * 0.3, [0, 0]])
    assert_allclose(ode.solve([0.3 / 0.7], [0.3, 0.7, 1], 1).sensitivities[:, 0], exact, atol=1e-5)


@both_methods
@pytest.mark.parametrize("units", [(1e-9, 1e-9), (1e9, 1e9), (1e-9, 1e9)])
def test_accuracy_does_not_depend_on_the_units(method, units):
    times, (a, b) = np.arange(1.0, 21), units
    exact = scipy_solution(predator_prey, [30, 4], [0.5, 0.03, 0.8, 0.02], times)
    ode = ig.ODE(predator_prey, times, n_states=2, n_theta=4, method=method)
    assert_allclose(
        ode.solve([30 * a, 4 * b], [0.5, 0.03 / b, 0.8, 0.02 / a]).y / units, exact, 1e-4
    )


def test_thousands_of_output_times_do_not_count_as_steps():
    times = np.linspace(0, 10, 20_001)
    ode = ig.ODE(lambda y, t, p: -p * y, times, n_states=1, n_theta=1, max_steps=50)
    assert_allclose(ode.solve([1.0], [0.5]).y[:, 0], np.exp(-0.5 * times), rtol=1e-8)


@pytest.mark.parametrize("rate", [1.0, 1e5])
def test_a_hundred_states_match_the_matrix_exponential(rate):
    matrix = np.eye(100, k=1) + np.eye(100, k=-1) - 2 * np.eye(100)
    ode = ig.ODE(lambda y, t, p: p[0] * pt.dot(matrix, y), [0.02, 0.1], n_states=100, n_theta=1)
    found, exact = ode.solve(np.eye(100)[0], [rate], 1), linalg.expm(0.1 * rate * matrix)
    assert_allclose(found.y[1], exact[:, 0], atol=1e-5 * exact.max())
    assert_allclose(found.sensitivities[1, :, :100], exact, atol=1e-4 * exact.max())


@both_methods
def test_a_state_leaves_zero_when_another_crosses_a_threshold(method):
    def func(y, t, p):
        return [1, pt.switch(y[0] > 1, 1, 0), pt.maximum(y[0] - 1.5, 0)]

    ode = ig.ODE(func, [3.0], n_states=3, n_theta=0, method=method)
    assert_allclose(ode.solve([0, 0, 0], []).y[0], [3, 2, 1.125], rtol=1e-4)


FUNCTIONS = {
    **{n: (getattr(pt, n), getattr(np, n)) for n in "exp log sqrt log1p expm1 log2 log10".split()},  # noqa: SIM905
    **{n: (getattr(pt, n), getattr(np, n)) for n in "sin cos tan sinh cosh tanh exp2".split()},  # noqa: SIM905
    **{n: (getattr(pt, n), getattr(np, n)) for n in "arcsin arccos arctan arcsinh arctanh".split()},  # noqa: SIM905
    **{
        n: (getattr(pt, n), getattr(special, n)) for n in ("erf", "erfc", "gamma", "gammaln", "psi")
    },
    "sigmoid": (pt.sigmoid, special.expit),
    "softplus": (pt.softplus, lambda x: np.logaddexp(0, x)),
    "abs": (lambda x: abs(x - 0.5), lambda x: abs(x - 0.5)),
    "mod": (lambda x: x % 0.25, lambda x: x % 0.25),
    "power": (lambda x: x**x + x**-2 + 2**x,) * 2,
    "clip": (lambda x: pt.clip(x, 0.4, 0.6), lambda x: np.clip(x, 0.4, 0.6)),
    "logic": (lambda x: x * ((x > 0.2) & ~(x >= 0.6) | (x < 0)),) * 2,
    "arctan2": (lambda x: pt.arctan2(x, 1 - x), lambda x: np.arctan2(x, 1 - x)),
    "logaddexp": (lambda x: pt.logaddexp(x, -x), lambda x: np.logaddexp(x, -x)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_elementary_functions_and_their_derivatives(name):
    ours, theirs = FUNCTIONS[name]
    x = np.array([0.13, 0.45, 0.81])
    ode = ig.ODE(lambda y, t, p: ours(p[0]), [1.0], n_states=1, n_theta=1)
    found = ode.solve([0.0], x[:, None], order=1)
    assert_allclose(found.y.ravel(), theirs(x), rtol=1e-11)
    slope = (theirs(x + 1e-6) - theirs(x - 1e-6)) / 2e-6
    assert_allclose(found.sensitivities[:, 0, 0, 1], slope, rtol=1e-6, atol=1e-9)


@given(st.floats(-660, 700), st.floats(1e-310, 1e300), st.floats(-3, 3), st.integers(-5, 5))
def test_exp_log_and_pow_hold_over_the_range_of_floats(a, b, c, n):
    def func(y, t, p):
        return [pt.exp(p[0]), pt.log(p[1]), p[2] ** p[3]]

    c = c if abs(c) > 1e-3 else -1.0
    found = ig.ODE(func, [1.0], n_states=3, n_theta=4).solve([0, 0, 0], [a, b, c, n])
    assert_allclose(found.y[0], [np.exp(a), np.log(b), c**n], rtol=1e-13)


MATRIX = np.array([[-1.0, 0.3, 0], [0.5, -0.7, 0.2], [0, 0.4, -0.2]])
VECTOR_FORMS = {
    "dot": lambda y, t, p: pt.dot(MATRIX, y) * p[0] + y @ MATRIX - y.dot(y) / 10,
    "reshape": lambda y, t, p: -(p[:4].reshape((2, 2)).T @ y[:2]).sum() * y / y.shape[0],
    "stack": lambda y, t, p: pt.stack([y[-1], -y.mean(), -y.prod()]) - y[::-1] * p[1:4] / y.max(),
    "set": lambda y, t, p: pt.zeros_like(y)[[0, 2]].set(-y[:2] * p[0])[[1, 1]].inc(p[:2] * t),
    "tuple": lambda y, t, p: (-y[0], 1, pt.switch(t < 1, p[0], -y[2])),
    "parts": lambda y, t, p: [-y[0], -p[:2] * pt.cumsum(y)[1:]],
    "outer": lambda y, t, p: -pt.outer(y, p).sum(axis=1) + pt.special.softmax(y, axis=0),
    "diagonal": lambda y, t, p: -pt.diag(p[:3]) @ pt.roll(y, 1) - pt.concatenate([y[1:], p[:1]]),
    "unpack": lambda y, t, p: np.array([-a * b for a, b in zip(y, [*p][:3], strict=True)]),
}


@pytest.mark.parametrize("name", VECTOR_FORMS)
def test_vector_forms_match_pytensors_own_evaluation(name):
    y, t, p = pt.tensor(shape=(3,)), pt.scalar(), pt.tensor(shape=(4,))
    returned = VECTOR_FORMS[name](y, t, p)
    parts = [returned] if isinstance(returned, pt.TensorVariable) else returned
    vector = pt.concatenate([pt.atleast_1d(pt.as_tensor(part)) for part in parts])
    func = pytensor.function([y, t, p], vector, mode="FAST_COMPILE", on_unused_input="ignore")
    y0, theta = [1.0, 0.5, 0.8], np.array([0.3, 0.2, 0.5, 0.1])
    exact = scipy_solution(func, y0, theta, [0.9], rtol=1e-9)
    ode = ig.ODE(VECTOR_FORMS[name], [0.9], n_states=3, n_theta=4, rtol=1e-9)
    assert_allclose(ode.solve(y0, theta).y, exact, atol=1e-7)


@pytest.mark.parametrize("fast", [50.0, 500.0, 1e7])
def test_auto_notices_stiffness_that_only_the_sensitivities_feel(fast):
    ode = ig.ODE(lambda y, t, p: -p * y, [180.0], n_states=2, n_theta=2)
    found = ode.solve([1.0, 0.0], [0.01, fast], order=1)
    assert_allclose(found.sensitivities[0, 0], np.exp(-1.8) * np.array([1, 0, -180, 0]), rtol=1e-5)
    assert found.n_steps < 1000


def test_sensitivities_survive_the_jump_of_a_relaxation_oscillator():
    def exact(p):
        options = {"method": "LSODA", "rtol": 1e-12, "atol": 1e-13}
        return scipy_solution(relaxation, [2, 0], p, [1000.0], **options)[0]

    found = ig.ODE(relaxation, [1000.0], n_states=2, n_theta=1).solve([2, 0], [1000.0], order=1)
    assert_allclose(found.sensitivities[0, :, 2:], differences(exact, [1000.0], 0.1), rtol=1e-3)


@given(st.integers(0, 2**32 - 1), st.integers(2, 14), st.floats(0.05, 0.6))
def test_any_pattern_of_a_stiff_network_matches_the_matrix_exponential(seed, n, density):
    rng = np.random.default_rng(seed)
    flows = 10 ** rng.uniform(-1, 5, (n, n)) * (rng.random((n, n)) < density) * (1 - np.eye(n))
    matrix = flows - np.diag(flows.sum(axis=0) + 0.1)
    ode = ig.ODE(lambda y, t, p: pt.dot(matrix, y), [1.0], n_states=n, method="stiff")
    found, exact = ode.solve(np.ones(n), order=1), linalg.expm(matrix)
    assert_allclose(found.y[0], exact.sum(axis=1), rtol=1e-5, atol=1e-9)
    assert_allclose(found.sensitivities[0], exact, atol=1e-5)
