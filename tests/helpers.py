"""What several test files share."""

import numpy as np
import pymc as pm
import pytest
from scipy.integrate import solve_ivp

import pymc_igsmc as ig


def sample(model, draws=500, kernel=ig.MMALAKernel, **options):
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    defaults = {"chains": 1, "cores": 1, "random_seed": 1} | quiet
    return pm.sample_smc(draws, kernel, model=model, **(defaults | options))


def draws_of(idata, name):
    values = idata.posterior[name].values
    return values.reshape(-1, *values.shape[2:])


def assert_moments(draws, mean, sd):
    """Within 5 standard errors of as many independent draws, half of them counted."""
    error = 5 / np.sqrt(len(draws) / 2)
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=error)
    np.testing.assert_allclose(draws.std(axis=0) / sd, 1, atol=error)


def assert_evidence(idata, truth):
    found = ig.evidence(idata)
    assert abs(found.log_evidence - truth) <= 4 * found.standard_error + 1e-4, found
    assert found.standard_error < 0.1


def scipy_solution(func, y0, theta, times, t0=0.0, method="DOP853", **options):
    options = {"rtol": 1e-12, "atol": 1e-14} | options
    span = (t0, times[-1])
    found = solve_ivp(lambda t, y: func(y, t, theta), span, y0, method, t_eval=times, **options)
    return found.y.T


def differences(function, x, step=1e-5):
    """Central differences, with the coordinates on a new last axis."""
    x = np.asarray(x, dtype=float)
    shifts = step * np.eye(len(x))
    return np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in shifts], axis=-1)


def slow_if(is_slow, case):
    return pytest.param(case, marks=[pytest.mark.slow] * is_slow)
