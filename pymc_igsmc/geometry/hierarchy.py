"""Metric terms that tie a free variable to the parameters of its prior."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_igsmc.geometry import information, vector_families
from pymc_igsmc.geometry.terms import (
    TINY,
    Matrix,
    Tangent,
    Term,
    batch_shape,
    double,
    factorise,
    parameters,
)

# Expressions whose tangents make the rows, and the information in those coordinates.
Conditional = tuple[list[TensorVariable], Matrix]


def _log(x: TensorVariable) -> TensorVariable:
    return pt.log(pt.maximum(x, TINY))


def _location_scale(formula: Callable[..., Matrix]) -> Callable[..., Conditional]:
    def conditional(x: TensorVariable, *params: TensorVariable) -> Conditional:
        location, scale = params[:2]
        return [x - location, scale], formula(location, scale)

    return conditional


def _log_normal(x: TensorVariable, mu: TensorVariable, sigma: TensorVariable) -> Conditional:
    return [_log(x) - mu, sigma], information.normal(mu, sigma)


def _student_t(
    x: TensorVariable, nu: TensorVariable, mu: TensorVariable, sigma: TensorVariable
) -> Conditional:
    return [nu, x - mu, sigma], information.student_t(nu, mu, sigma)


# The rest have one row: log x or logit x less its conditional mean, over its conditional variance.


def _gamma(x: TensorVariable, shape: TensorVariable, scale: TensorVariable) -> Conditional:
    return [_log(x) - _log(scale) - pt.psi(shape)], [[1 / information.trigamma(shape)]]


def _exponential(x: TensorVariable, scale: TensorVariable) -> Conditional:
    return [_log(x) - _log(scale)], [[6 / np.pi**2]]


def _half_normal(x: TensorVariable, edge: TensorVariable, sigma: TensorVariable) -> Conditional:
    return [_log(x) - _log(sigma)], [[8 / np.pi**2]]


def _beta(x: TensorVariable, a: TensorVariable, b: TensorVariable) -> Conditional:
    variance = information.trigamma(a) + information.trigamma(b)
    return [_log(x) - _log(1 - x) - pt.psi(a) + pt.psi(b)], [[1 / variance]]


_CONDITIONALS: dict[type, Callable[..., Conditional]] = {
    pm.Normal.rv_type: _location_scale(information.normal),
    pm.TruncatedNormal.rv_type: _location_scale(information.normal),
    pm.Cauchy.rv_type: _location_scale(information.cauchy),
    pm.Laplace.rv_type: _location_scale(information.laplace),
    pm.LogNormal.rv_type: _log_normal,
    pm.StudentT.rv_type: _student_t,
    pm.Gamma.rv_type: _gamma,
    pm.Exponential.rv_type: _exponential,
    pm.HalfNormal.rv_type: _half_normal,
    pm.Beta.rv_type: _beta,
}


def prior_terms(rv: TensorVariable, tangent: Tangent) -> list[Term]:
    """The conditional terms of a free variable. A prior with fixed parameters has none."""
    op_type = type(rv.owner.op)
    if op_type not in _CONDITIONALS and op_type is not pm.MvNormal.rv_type:
        return []
    params = parameters(rv)
    if all(tangent(p) is None for p in params):
        return []
    if op_type is pm.MvNormal.rv_type:
        return vector_families.mv_normal(rv, tangent, rv)
    coordinates, matrix = _CONDITIONALS[op_type](double(rv), *map(double, params))
    return factorise(matrix, [tangent(c) for c in coordinates], batch_shape(rv)) or []
