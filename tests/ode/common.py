"""What the tests of jumps share."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import differences

both_methods = pytest.mark.parametrize("method", ["explicit", "stiff"])


def decay(y, t, p):
    return -p[0] * y[0]


def evaluate(expression, point=None):
    return expression.eval(point, mode="FAST_COMPILE")


def infused(t, start, length, rate, k):
    """What is left at t of an infusion into one compartment."""
    since = np.maximum(np.asarray(t) - start, 0)
    given = np.minimum(since, length)
    return -rate / k * np.expm1(-k * given) * np.exp(-k * (since - given))


def assert_solves(ode, y0, theta, exact, state=0, rtol=1e-5):
    """One state and its derivatives to theta, against a closed form and its differences."""
    values, slopes = exact(np.array(theta, float)), differences(exact, theta, 1e-6)
    for order in (0, 1):
        found = ode.solve(y0, theta, order)
        assert not found.status.any(), found.status
        assert_allclose(found[state], values, rtol=rtol, atol=rtol * np.abs(values).max())
    ours = found.sensitivities[..., state, ode.n_states :]
    assert_allclose(ours, slopes, rtol=10 * rtol, atol=10 * rtol * np.abs(slopes).max())
