"""The Fisher information of a truncated or censored normal, in (mu, sigma, lower, upper)."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_igsmc.metric.families.family import Family, as_likelihood, as_prior, terms_of
from pymc_igsmc.metric.families.location_scale import normal, shifted
from pymc_igsmc.metric.terms import (
    TINY,
    Matrix,
    Tangent,
    Term,
    batch_shape,
    double,
    parameters,
    unpadded,
)

# In standard deviations: a bound that leaves this much room has no effect in double precision,
_NO_EFFECT = 10
# a tail that starts this far out is exponential to 6e-4, and its moments begin to cancel,
_EXPONENTIAL_TAIL = 100
# and an interval this narrow holds less information than the rounding error of its moments.
_NARROWEST = 1e-4

_ROOT_HALF = np.array(np.sqrt(0.5))
_ROOT_TWO_OVER_PI = np.array(np.sqrt(2 / np.pi))


def _absent(bound: TensorVariable) -> bool:
    value = pt.get_underlying_scalar_constant_value(unpadded(bound), raise_not_constant=False)
    return not isinstance(value, TensorVariable) and bool(np.isinf(value))


def _standardise(
    bound: TensorVariable, mu: TensorVariable, sigma: TensorVariable
) -> TensorVariable:
    """An infinite bound becomes a distant one, or its derivative would be 0 times infinity."""
    infinite = pt.isinf(bound)
    return pt.switch(infinite, pt.sign(bound) * 1e30, (pt.switch(infinite, 0, bound) - mu) / sigma)


def _with_bounds(sigma: TensorVariable, *standard_entries: TensorVariable) -> Matrix:
    location, cross, scale = (entry / sigma**2 for entry in standard_entries)
    return [[location, cross, 0, 0], [cross, scale, 0, 0], [0, 0, None, 0], [0, 0, 0, None]]


def truncated_normal(
    mu: TensorVariable, sigma: TensorVariable, lower: TensorVariable, upper: TensorVariable
) -> Matrix:
    """The covariance of (z, z^2) over sigma^2, where z is the standardised observation."""
    if _absent(lower) and _absent(upper):
        return _with_bounds(sigma, double(1), double(0), double(2))

    # Mirror the interval so that it starts at the bound nearer to mu and runs upwards.
    a, b = _standardise(lower, mu, sigma), _standardise(upper, mu, sigma)
    if _absent(upper):
        sign, near, far = 1, a, None
    elif _absent(lower):
        sign, near, far = -1, -b, None
    else:
        sign = pt.switch(a + b < 0, -1, 1)
        near, far = pt.switch(a + b < 0, -b, a), pt.switch(a + b < 0, -a, b)
    near = pt.maximum(near, -_NO_EFFECT)
    # Exponential tails differ only in scale, so a remote one is computed as a nearer one.
    zoom = pt.maximum(near / _EXPONENTIAL_TAIL, 1)
    start = near / zoom

    # edges[k] is the fall of z^k times the truncated density from one end to the other.
    mass = pt.erfcx(start * _ROOT_HALF)
    if far is None:
        density = _ROOT_TWO_OVER_PI / mass
        edges = _times_powers(density, start)
    else:
        width = pt.clip((far - near) * zoom, _NARROWEST, 2 * _NO_EFFECT)
        end = start + width
        # In a remote tail this ratio underflows, which is harmless.
        ratio = pt.exp(-width * (start + end) / 2)
        density = _ROOT_TWO_OVER_PI / (mass - ratio * pt.erfcx(end * _ROOT_HALF))
        ends = zip(_times_powers(density, start), _times_powers(density * ratio, end), strict=True)
        edges = [first - last for first, last in ends]

    m1, m2 = edges[0], 1 + edges[1]
    m3, m4 = 2 * m1 + edges[2], 3 * m2 + edges[3]
    return _with_bounds(sigma, (m2 - m1**2) / zoom**2, sign * (m3 - m1 * m2) / zoom, m4 - m2**2)


def _times_powers(x: TensorVariable, z: TensorVariable) -> list[TensorVariable]:
    products = [x]
    for _ in range(3):
        products.append(products[-1] * z)
    return products


def _censored_above(z: TensorVariable) -> list[TensorVariable]:
    """What a standard normal's information loses when all values above z are reported as z."""
    z = pt.clip(z, -_NO_EFFECT, _NO_EFFECT)
    density = _ROOT_TWO_OVER_PI / 2 * pt.exp(-(z**2) / 2)
    tail = pt.erfc(z * _ROOT_HALF) / 2
    excess = density / tail - z
    return [
        tail - density * excess,
        density * (1 - z * excess),
        2 * tail + density * z * (1 - z * excess),
    ]


def censored_normal(
    mu: TensorVariable, sigma: TensorVariable, lower: TensorVariable, upper: TensorVariable
) -> Matrix:
    location, cross, scale = double(1), double(0), double(2)
    for bound, sign in ((lower, -1), (upper, 1)):
        if not _absent(bound):
            lost = _censored_above(sign * _standardise(bound, mu, sigma))
            location, cross, scale = location - lost[0], cross - sign * lost[1], scale - lost[2]
    return _with_bounds(sigma, location, cross, scale)


def censored_log_normal(
    mu: TensorVariable, sigma: TensorVariable, lower: TensorVariable, upper: TensorVariable
) -> Matrix:
    def log(bound: TensorVariable) -> TensorVariable:
        if _absent(bound):
            return bound
        return pt.switch(bound > 0, pt.log(pt.maximum(bound, TINY)), -np.inf)

    return censored_normal(mu, sigma, log(lower), log(upper))


def _censored(rv: TensorVariable, tangent: Tangent) -> list[Term] | None:
    base, *bounds = rv.owner.inputs
    information = {
        pm.Normal.rv_type: censored_normal,
        pm.LogNormal.rv_type: censored_log_normal,
    }.get(type(base.owner.op))
    if information is None:
        return None
    return terms_of(information, [*parameters(base), *bounds], batch_shape(base), tangent)


FAMILIES = {
    pm.TruncatedNormal.rv_type: Family(as_likelihood(truncated_normal), as_prior(shifted(normal))),
    pm.Censored.rv_type: Family(_censored),
}
