"""Families with a location and a scale."""

from collections.abc import Callable, Sequence

import pymc as pm
from pymc.distributions.transforms import LogTransform
from pytensor.tensor import TensorVariable

from pymc_igsmc.metric.families.family import Conditional, Family, as_likelihood, as_prior
from pymc_igsmc.metric.families.special import log, trigamma_excess
from pymc_igsmc.metric.terms import (
    Matrix,
)


def normal(mu: TensorVariable, sigma: TensorVariable) -> Matrix:
    precision = 1 / sigma**2
    return [[precision, 0], [0, 2 * precision]]


def cauchy(location: TensorVariable, scale: TensorVariable) -> Matrix:
    both = 0.5 / scale**2
    return [[both, 0], [0, both]]


def laplace(location: TensorVariable, scale: TensorVariable) -> Matrix:
    both = 1 / scale**2
    return [[both, 0], [0, both]]


def student_t(nu: TensorVariable, mu: TensorVariable, sigma: TensorVariable) -> Matrix:
    product = (nu + 1) * (nu + 3)
    tail = (trigamma_excess(nu / 2) - trigamma_excess((nu + 1) / 2)) / 4 - 1 / (nu * product)
    cross = -2 / (sigma * product)
    common = 1 / ((nu + 3) * sigma**2)
    return [[tail, 0, cross], [0, (nu + 1) * common, 0], [cross, 0, 2 * nu * common]]


def shifted(formula: Callable[..., Matrix]) -> Callable[..., Conditional]:
    def conditional(x: TensorVariable, *params: TensorVariable) -> Conditional:
        location, scale = params[:2]
        return [x - location, scale], formula(location, scale)

    return conditional


def _log_normal_prior(x: TensorVariable, mu: TensorVariable, sigma: TensorVariable) -> Conditional:
    return [log(x) - mu, sigma], normal(mu, sigma)


def _student_t_prior(
    x: TensorVariable, nu: TensorVariable, mu: TensorVariable, sigma: TensorVariable
) -> Conditional:
    return [nu, x - mu, sigma], student_t(nu, mu, sigma)


def _last_two(*params: TensorVariable) -> Sequence[TensorVariable]:
    return params[-2:]


FAMILIES = {
    pm.Normal.rv_type: Family(as_likelihood(normal), as_prior(shifted(normal)), _last_two),
    pm.LogNormal.rv_type: Family(
        as_likelihood(normal), as_prior(_log_normal_prior), _last_two, LogTransform
    ),
    pm.StudentT.rv_type: Family(as_likelihood(student_t), as_prior(_student_t_prior), _last_two),
    pm.Cauchy.rv_type: Family(as_likelihood(cauchy), as_prior(shifted(cauchy)), _last_two),
    pm.Laplace.rv_type: Family(as_likelihood(laplace), as_prior(shifted(laplace)), _last_two),
    pm.Logistic.rv_type: Family(frame=_last_two),
}
