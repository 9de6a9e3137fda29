"""Geodesics between normals, against closed forms and the integrated geodesic equations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg

from pymc_igsmc import fisher_rao_distance, normal_geodesic

properties = settings(derandomize=True, max_examples=20, deadline=None, database=None)


def random_normal(rng, n, reach=1.0):
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return reach * rng.normal(size=n), rotation * np.exp(rng.normal(size=n)) @ rotation.T


def test_check_values_in_one_dimension():
    assert fisher_rao_distance(0, 1, 5, 3) == pytest.approx(3.1718664)
    assert normal_geodesic(0, 1, 5, 3, 0.5) == pytest.approx((1.8301270, 4.6326859))


def test_check_values_in_two_dimensions():
    ends = [0, 0], np.eye(2), [1, 2], [[2, 0.6], [0.6, 0.5]]
    mean, cov = normal_geodesic(*ends, 0.5)
    assert fisher_rao_distance(*ends) == pytest.approx(2.4493577)
    assert mean == pytest.approx([0.32383482, 1.1674380])
    assert cov[np.triu_indices(2)] == pytest.approx([1.5208249, 0.51148934, 1.0855587])


@properties
@given(mean=st.floats(-100, 100), log_sd=st.floats(-5, 5))
def test_one_dimension_is_the_hyperbolic_plane(mean, log_sd):
    sd = np.exp(log_sd)
    chord = np.hypot((mean - 1) / np.sqrt(2), sd - 2) / np.sqrt(2 * sd)
    expected = 2 * np.sqrt(2) * np.arcsinh(chord / 2)
    assert fisher_rao_distance(1, 4, mean, sd**2) == pytest.approx(expected, rel=1e-9, abs=1e-12)


def test_equal_means_leave_a_geodesic_of_covariances():
    rng = np.random.default_rng(0)
    (mean, first), (_, last) = random_normal(rng, 5), random_normal(rng, 5)
    expected = np.linalg.norm(np.log(linalg.eigvalsh(last, first))) / np.sqrt(2)
    assert fisher_rao_distance(mean, first, mean, last) == pytest.approx(expected)
    found = normal_geodesic(mean, first, mean, last, 0.8).cov
    power = linalg.fractional_matrix_power(np.linalg.solve(first, last), 0.8)
    np.testing.assert_allclose(found, first @ power, atol=1e-10)


@pytest.mark.parametrize("n", [2, 4, 8])
def test_the_geodesic_equations_lead_along_the_path_to_the_end(n):
    rng = np.random.default_rng(n)
    mean0, cov0 = random_normal(rng, n)
    _, cov1 = random_normal(rng, n)
    # The path is not known in advance, but its first velocity must carry the equations along it.
    ends = mean0, cov0, mean0 + rng.normal(size=n), cov1
    h = 1e-3
    near = normal_geodesic(*ends, h * np.arange(5))
    drift, growth = (np.tensordot([-25, 48, -36, 16, -3], x, 1) / (12 * h) for x in near)

    def equations(_, state):
        (_, cov), (v, g) = ((x[0], x[1:]) for x in state.reshape(2, n + 1, n))
        rate = g @ np.linalg.inv(cov)
        return np.vstack([v, g, rate @ v, rate @ g - np.outer(v, v)]).ravel()

    t = np.linspace(0, 1, 6)
    first = np.vstack([mean0, cov0, drift, growth]).ravel()
    states = integrate.solve_ivp(equations, (0, 1), first, "DOP853", t, rtol=1e-11, atol=1e-11).y
    states = states.T.reshape(len(t), 2, n + 1, n)[:, 0]
    found = normal_geodesic(*ends, t)
    np.testing.assert_allclose(found.mean, states[:, 0], atol=1e-6)
    np.testing.assert_allclose(found.cov, states[:, 1:], atol=1e-6)
    np.testing.assert_allclose(states[-1], np.vstack(ends[2:]), atol=1e-6)

    rate = np.linalg.solve(cov0, growth)
    speed = np.sqrt(drift @ np.linalg.solve(cov0, drift) + np.trace(rate @ rate) / 2)
    assert fisher_rao_distance(*ends) == pytest.approx(speed)


@properties
@given(seed=st.integers(0, 2**32), n=st.integers(1, 10), reach=st.sampled_from([1e-6, 1, 100]))
def test_distance_is_affine_invariant_and_obeys_the_triangle_inequality(seed, n, reach):
    rng = np.random.default_rng(seed)
    a, b, c, (offset, matrix) = (random_normal(rng, n, reach) for _ in range(4))
    distance = fisher_rao_distance(*a, *b)
    assert distance <= fisher_rao_distance(*a, *c) + fisher_rao_distance(*c, *b) + 1e-9
    mapped = [x for m, s in (a, b) for x in (offset + matrix @ m, matrix @ s @ matrix.T)]
    assert fisher_rao_distance(*mapped) == pytest.approx(distance)
    on_the_way = normal_geodesic(*a, *b, 0.7)
    assert fisher_rao_distance(*a, *on_the_way) == pytest.approx(0.7 * distance)


def test_shapes_follow_the_arguments():
    t = np.zeros((4, 3))
    assert [x.shape for x in normal_geodesic(0, 1, 0, 1, t)] == [(4, 3), (4, 3)]
    assert [x.shape for x in normal_geodesic([0], 1, [1], 2, t)] == [(4, 3, 1), (4, 3, 1, 1)]


def test_a_pair_beyond_double_precision_raises():
    with pytest.raises(FloatingPointError, match="too far apart"):
        normal_geodesic([0, 0], np.eye(2), [1e12, 3e11], np.diag([1, 5]), 0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, -1, 0, 1, 0), "cov0 must be positive definite"),
        ((0, 1, np.nan, 1, 0), "mean1 must hold finite numbers"),
        (("a", 1, 0, 1, 0), "mean0 must hold finite numbers"),
        ((np.eye(2), np.eye(2), 0, 1, 0), "mean0 must be a number or a vector"),
        (([0, 0], [1, 1], 0, 1, 0), "cov0 has shape"),
        (([0, 0], [[1, 0], [0.5, 1]], 0, 1, 0), "cov0 must be symmetric"),
        (([0, 0], np.eye(2), 0, 1, 0), "same dimension"),
        ((0, 1, 5, 3, 25), "t must lie between 0 and 1"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        normal_geodesic(*arguments)
