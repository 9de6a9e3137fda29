"""Families of counts."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.scalar import Add, Log, Sigmoid, Sub, TrueDiv
from pytensor.tensor import TensorVariable

from pymc_igsmc.metric.families.family import Family, as_likelihood
from pymc_igsmc.metric.families.special import floored, reciprocal
from pymc_igsmc.metric.terms import Matrix, unpadded


def poisson(mu: TensorVariable) -> Matrix:
    return [[reciprocal(mu)]]


def bernoulli(p: TensorVariable) -> Matrix:
    return [[reciprocal(p * (1 - p))]]


def binomial(n: TensorVariable, p: TensorVariable) -> Matrix:
    return [[None, 0], [0, n * reciprocal(p * (1 - p))]]


def _exponential_rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the integral of ``exp(-s) f(s)``, where f varies on many scales.

    This is the trapezoid rule in log s, stretched so as to reach 0 in a few nodes. It gives the
    negative binomial's information to 4e-5 for means of 1e-3 to 1e7 and alpha of 1e-3 to 1e4.
    """
    x, step = np.linspace(-6.1, 2.75, 20, retstep=True)
    stretch = 0.01 * np.exp(-x)
    nodes = np.exp(x - stretch)
    return nodes, step * (1 + stretch) * nodes * np.exp(-nodes)


def negative_binomial(alpha: TensorVariable, mu: TensorVariable) -> Matrix:
    """In the orthogonal coordinates that `dispersion_and_mean` gives.

    The entry for alpha is ``trigamma(alpha) - E trigamma(alpha + y) - mu / (alpha (alpha + mu))``.
    Each part is a Laplace transform at alpha, the expectation by way of the generating function
    of y. They nearly cancel, so they are subtracted under one integral.
    """
    precision, mu = reciprocal(mu), floored(mu)
    nodes, weights = _exponential_rule()
    a, m = alpha[..., None], mu[..., None]
    t = nodes / a
    u = -pt.expm1(-t)
    integrand = pt.expm1(m * -t) - t / u * pt.expm1(-a * pt.log1p(m * (u / a)))
    dispersion = (integrand * weights).sum(axis=-1) / alpha
    return [[dispersion, 0], [0, precision * alpha / (alpha + mu)]]


def _operands(x: TensorVariable, scalar_op: type) -> list[TensorVariable]:
    node = unpadded(x).owner
    if node and isinstance(getattr(node.op, "scalar_op", None), scalar_op):
        return [unpadded(operand) for operand in node.inputs]
    return []


def dispersion_and_mean(n: TensorVariable, p: TensorVariable) -> list[TensorVariable]:
    """Read the mean off PyMC's graph if it is there: by way of p, a mean of 0 has no derivative."""
    alpha = unpadded(n)
    # PyMC 6 writes sigmoid(log(alpha) - log(mu)).
    for logit in _operands(p, Sigmoid):
        match [_operands(side, Log) for side in _operands(logit, Sub)]:
            case [[first], [mu]] if first is alpha:
                return [n, mu]
    # PyMC 5 writes alpha / (mu + alpha).
    match _operands(p, TrueDiv):
        case [first, total] if first is alpha:
            match _operands(total, Add):
                case [mu, second] if second is alpha:
                    return [n, mu]
    return [n, n * (1 - p) / floored(p)]


FAMILIES = {
    pm.Poisson.rv_type: Family(as_likelihood(poisson)),
    pm.Bernoulli.rv_type: Family(as_likelihood(bernoulli)),
    pm.Binomial.rv_type: Family(as_likelihood(binomial)),
    pm.NegativeBinomial.rv_type: Family(as_likelihood(negative_binomial, dispersion_and_mean)),
}
