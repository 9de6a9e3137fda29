"""The Fisher information of one observation, for families with scalar parameters.

Arguments follow PyTensor's ops, which take a scale where PyMC's classes take a rate.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.scalar import Add, Log, Sigmoid, Sub, TrueDiv
from pytensor.tensor import TensorVariable

from pymc_igsmc.geometry.terms import Matrix, double, unpadded

# Information is infinite where a probability or a mean count is 0.
_LEAST_MEAN = np.array(1e-30)


def floored(mean: TensorVariable) -> TensorVariable:
    return pt.maximum(mean, _LEAST_MEAN)


def _reciprocal(variance: TensorVariable) -> TensorVariable:
    """A variance that a solver's error left at or below 0 tells nothing."""
    return (variance > 0) / floored(variance)


def _trigamma_excess(x: TensorVariable) -> TensorVariable:
    """``trigamma(x) - 1 / x`` without cancellation: eight recurrences, then Stirling's series."""
    shifted = x[..., None] + np.arange(8.0)
    r = 1 / (x + 8)
    square = r * r
    series = 1 + square * (square * (1 - square * 7 / 5) / 7 - double(1) / 5)
    return (1 / (shifted * shifted * (shifted + 1))).sum(axis=-1) + square * (3 + r * series) / 6


def trigamma(x: TensorVariable) -> TensorVariable:
    return 1 / x + _trigamma_excess(x)


def normal(mu: TensorVariable, sigma: TensorVariable) -> Matrix:
    precision = 1 / sigma**2
    return [[precision, 0], [0, 2 * precision]]


def half_normal(edge: TensorVariable, sigma: TensorVariable) -> Matrix:
    return [[None, 0], [0, 2 / sigma**2]]


def cauchy(location: TensorVariable, scale: TensorVariable) -> Matrix:
    both = 0.5 / scale**2
    return [[both, 0], [0, both]]


def laplace(location: TensorVariable, scale: TensorVariable) -> Matrix:
    both = 1 / scale**2
    return [[both, 0], [0, both]]


def student_t(nu: TensorVariable, mu: TensorVariable, sigma: TensorVariable) -> Matrix:
    product = (nu + 1) * (nu + 3)
    tail = (_trigamma_excess(nu / 2) - _trigamma_excess((nu + 1) / 2)) / 4 - 1 / (nu * product)
    cross = -2 / (sigma * product)
    common = 1 / ((nu + 3) * sigma**2)
    return [[tail, 0, cross], [0, (nu + 1) * common, 0], [cross, 0, 2 * nu * common]]


def gamma(shape: TensorVariable, scale: TensorVariable) -> Matrix:
    rate = 1 / scale
    return [[trigamma(shape), rate], [rate, shape * rate**2]]


def exponential(scale: TensorVariable) -> Matrix:
    return [[1 / scale**2]]


def beta(a: TensorVariable, b: TensorVariable) -> Matrix:
    total = a + b
    excess = _trigamma_excess(total)
    cross = -1 / total - excess
    return [
        [_trigamma_excess(a) - excess + b / (a * total), cross],
        [cross, _trigamma_excess(b) - excess + a / (b * total)],
    ]


def poisson(mu: TensorVariable) -> Matrix:
    return [[_reciprocal(mu)]]


def bernoulli(p: TensorVariable) -> Matrix:
    return [[_reciprocal(p * (1 - p))]]


def binomial(n: TensorVariable, p: TensorVariable) -> Matrix:
    return [[None, 0], [0, n * _reciprocal(p * (1 - p))]]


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
    precision, mu = _reciprocal(mu), floored(mu)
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
