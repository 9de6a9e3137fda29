"""Families whose parameters are vectors or matrices."""

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.tensor import TensorVariable

from pymc_igsmc.metric.families.family import Family
from pymc_igsmc.metric.families.special import floored
from pymc_igsmc.metric.terms import Tangent, Term, batch_shape, double, parameters, term, unpadded


def _shares(
    rv: TensorVariable, n: TensorVariable, p: TensorVariable, tangent: Tangent
) -> list[Term]:
    row = tangent(p)
    if row is None:
        return []
    classes = p.type.shape[-1] or p.shape[-1]
    return [term(row, double(n)[..., None] / floored(double(p)), (*batch_shape(rv), classes))]


def categorical(rv: TensorVariable, tangent: Tangent) -> list[Term]:
    [p] = parameters(rv)
    return _shares(rv, double(1), p, tangent)


def multinomial(rv: TensorVariable, tangent: Tangent) -> list[Term] | None:
    n, p = parameters(rv)
    return _shares(rv, n, p, tangent) if tangent(n) is None else None


def _given_factor(cov: TensorVariable) -> TensorVariable | None:
    """The ``chol`` argument, which PyMC tags and then multiplies by its transpose."""
    if cov.owner is None or len(cov.owner.inputs) != 2:
        return None
    factor, other = cov.owner.inputs
    swap = (*range(cov.ndim - 2), cov.ndim - 1, cov.ndim - 2)
    transposed = (
        other.owner is not None
        and getattr(other.owner.op, "new_order", None) == swap
        and other.owner.inputs[0] is factor
    )
    product = isinstance(getattr(cov.owner.op, "core_op", cov.owner.op), pt.math.Dot)
    tagged = getattr(factor.tag, "lower_triangular", False)
    return factor if transposed and product and tagged else None


def mv_normal(
    rv: TensorVariable, tangent: Tangent, value: TensorVariable | None = None
) -> list[Term]:
    """Whitened changes of the mean and the covariance. Give ``value`` if that moves as well."""
    mean, cov = parameters(rv)
    cov, shape = unpadded(cov), batch_shape(rv)
    factor = _given_factor(cov)
    shift = tangent(mean if value is None else value - mean)
    change = tangent(cov if factor is None else factor)

    # One solve serves every observation and every direction.
    chol = pt.linalg.cholesky(double(cov)) if factor is None else double(factor)
    identity = pt.eye(cov.type.shape[-1] or cov.shape[-1], dtype="float64")
    whiten = pt.linalg.solve_triangular(chol, identity, lower=True, check_finite=False, b_ndim=2)
    product = pt.dot if cov.ndim == 2 else pt.matmul

    terms = []
    if shift is not None:
        if cov.ndim == 2:
            row = pt.dot(shift, whiten.T)
        else:
            row = (whiten * shift[..., None, :]).sum(axis=-1)
        row = pt.atleast_Nd(row, n=len(shape) + 1)
        # A dot product can forget that an axis is known to have length 1.
        batch = zip(_batch_flags(shift, 1, shape), _batch_flags(cov, 2, shape), strict=True)
        row = pt.specify_broadcastable(row, *[i for i, both in enumerate(batch) if all(both)])
        terms.append(term(row, 1, (*shape, 1)))
    if change is not None:
        half = product(whiten, change)
        row = product(half, whiten.mT) if factor is None else half + half.mT
        shared = [n for n, flag in zip(shape, _batch_flags(cov, 2, shape), strict=True) if flag]
        count = pt.prod(double(shared)) if shared else double(1)
        terms.append(term(row, count / 2, (1,) * (len(shape) + 2)))
    return terms


def _batch_flags(x: TensorVariable, core_ndim: int, shape: tuple) -> tuple[bool, ...]:
    """For each axis of the batch, whether all observations along it share x."""
    flags = x.type.broadcastable[: x.ndim - core_ndim]
    return (True,) * (len(shape) - len(flags)) + flags


FAMILIES = {
    pm.Categorical.rv_type: Family(categorical),
    pm.Multinomial.rv_type: Family(multinomial),
    pm.MvNormal.rv_type: Family(
        mv_normal,
        prior=lambda rv, tangent: mv_normal(rv, tangent, rv),
        frame=lambda mean, cov: (mean, pt.sqrt(pt.diagonal(cov, 0, -2, -1))),
    ),
    pm.ZeroSumNormal.rv_type: Family(
        frame=lambda sigma, *_: (pt.zeros(()), sigma), transform=ZeroSumTransform
    ),
}
