"""Families of positive numbers and of shares.

As a prior each has one row: log x or logit x less its conditional mean, over its conditional
variance.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_igsmc.metric.families.family import Conditional, Family, as_likelihood, as_prior
from pymc_igsmc.metric.families.special import log, trigamma, trigamma_excess
from pymc_igsmc.metric.terms import Matrix


def half_normal(edge: TensorVariable, sigma: TensorVariable) -> Matrix:
    return [[None, 0], [0, 2 / sigma**2]]


def _half_normal_prior(
    x: TensorVariable, edge: TensorVariable, sigma: TensorVariable
) -> Conditional:
    return [log(x) - log(sigma)], [[8 / np.pi**2]]


def gamma(shape: TensorVariable, scale: TensorVariable) -> Matrix:
    rate = 1 / scale
    return [[trigamma(shape), rate], [rate, shape * rate**2]]


def _gamma_prior(x: TensorVariable, shape: TensorVariable, scale: TensorVariable) -> Conditional:
    return [log(x) - log(scale) - pt.psi(shape)], [[1 / trigamma(shape)]]


def exponential(scale: TensorVariable) -> Matrix:
    return [[1 / scale**2]]


def _exponential_prior(x: TensorVariable, scale: TensorVariable) -> Conditional:
    return [log(x) - log(scale)], [[6 / np.pi**2]]


def beta(a: TensorVariable, b: TensorVariable) -> Matrix:
    total = a + b
    excess = trigamma_excess(total)
    cross = -1 / total - excess
    return [
        [trigamma_excess(a) - excess + b / (a * total), cross],
        [cross, trigamma_excess(b) - excess + a / (b * total)],
    ]


def _beta_prior(x: TensorVariable, a: TensorVariable, b: TensorVariable) -> Conditional:
    variance = trigamma(a) + trigamma(b)
    return [log(x) - log(1 - x) - pt.psi(a) + pt.psi(b)], [[1 / variance]]


FAMILIES = {
    pm.HalfNormal.rv_type: Family(as_likelihood(half_normal), as_prior(_half_normal_prior)),
    pm.Gamma.rv_type: Family(as_likelihood(gamma), as_prior(_gamma_prior)),
    pm.Exponential.rv_type: Family(as_likelihood(exponential), as_prior(_exponential_prior)),
    pm.Beta.rv_type: Family(as_likelihood(beta), as_prior(_beta_prior)),
}
