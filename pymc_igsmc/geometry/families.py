"""The table of likelihood families, and the metric terms of a model's observed variables."""

import inspect
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_igsmc.geometry import bounded_normal, user_families, vector_families
from pymc_igsmc.geometry import information as formulas
from pymc_igsmc.geometry.terms import (
    Matrix,
    Tangent,
    Term,
    batch_shape,
    double,
    factorise,
    parameters,
)
from pymc_igsmc.internals import (
    CustomDistRV,
    CustomSymbolicDistRV,
    PartialObservedRV,
    change_dist_size,
    logprob,
)

Information = Callable[..., Matrix]
Family = Callable[[TensorVariable, Tangent], list[Term] | None]


def _terms(
    information: Information, params: Sequence[TensorVariable], shape: tuple, tangent: Tangent
) -> list[Term] | None:
    return factorise(information(*map(double, params)), [tangent(p) for p in params], shape)


def _scalar_family(information: Information, coordinates: Callable | None = None) -> Family:
    def family(rv: TensorVariable, tangent: Tangent) -> list[Term] | None:
        params = parameters(rv) if coordinates is None else coordinates(*parameters(rv))
        return _terms(information, params, batch_shape(rv), tangent)

    return family


def _censored(rv: TensorVariable, tangent: Tangent) -> list[Term] | None:
    base, *bounds = rv.owner.inputs
    information = {
        pm.Normal.rv_type: bounded_normal.censored_normal,
        pm.LogNormal.rv_type: bounded_normal.censored_log_normal,
    }.get(type(base.owner.op))
    if information is None:
        return None
    return _terms(information, [*parameters(base), *bounds], batch_shape(base), tangent)


def _partly_observed(rv: TensorVariable, tangent: Tangent) -> list[Term] | None:
    """An imputed variable that PyMC could not split into two of the same family."""
    whole, missing = rv.owner.inputs
    if rv.owner.op.ndim_supp == 0:
        terms = likelihood_terms(whole, tangent)
        if terms is None:
            return None
        return [
            Term(row, weight * pt.shape_padright(~missing, weight.ndim - missing.ndim))
            for row, weight in terms
        ]
    if type(whole.owner.op) is not pm.MvNormal.rv_type:
        return None
    # The joint density is booked as likelihood, so the imputed values get their curvature here.
    imputed = pt.zeros(missing.shape, dtype=rv.dtype)[missing].set(rv.owner.outputs[1])
    return vector_families.mv_normal(whole, tangent, imputed)


_FAMILIES: dict[Hashable, Family] = {
    pm.Normal.rv_type: _scalar_family(formulas.normal),
    pm.LogNormal.rv_type: _scalar_family(formulas.normal),
    pm.TruncatedNormal.rv_type: _scalar_family(bounded_normal.truncated_normal),
    pm.HalfNormal.rv_type: _scalar_family(formulas.half_normal),
    pm.StudentT.rv_type: _scalar_family(formulas.student_t),
    pm.Cauchy.rv_type: _scalar_family(formulas.cauchy),
    pm.Laplace.rv_type: _scalar_family(formulas.laplace),
    pm.Gamma.rv_type: _scalar_family(formulas.gamma),
    pm.Exponential.rv_type: _scalar_family(formulas.exponential),
    pm.Beta.rv_type: _scalar_family(formulas.beta),
    pm.Poisson.rv_type: _scalar_family(formulas.poisson),
    pm.NegativeBinomial.rv_type: _scalar_family(
        formulas.negative_binomial, formulas.dispersion_and_mean
    ),
    pm.Binomial.rv_type: _scalar_family(formulas.binomial),
    pm.Bernoulli.rv_type: _scalar_family(formulas.bernoulli),
    pm.Categorical.rv_type: vector_families.categorical,
    pm.Multinomial.rv_type: vector_families.multinomial,
    pm.MvNormal.rv_type: vector_families.mv_normal,
    pm.Censored.rv_type: _censored,
    PartialObservedRV: _partly_observed,
}
_version = 0


def likelihood_terms(rv: TensorVariable, tangent: Tangent) -> list[Term] | None:
    """The Fisher metric of an observed variable, or None if its information is not known."""
    family = _FAMILIES.get(_key(type(rv.owner.op))) if rv.owner else None
    return None if family is None else family(rv, tangent)


def _key(op_type: type) -> Hashable:
    """Each CustomDist gets a new class, so it is known by the function that sets its density."""
    if issubclass(op_type, CustomDistRV | CustomSymbolicDistRV):
        for dispatcher, name in ((logprob, "logp"), (change_dist_size, "dist")):
            method = dispatcher.registry.get(op_type)
            function = method and inspect.getclosurevars(method).nonlocals.get(name)
            if function is not None:
                return (name, function) if isinstance(function, Hashable) else op_type
    return op_type


def register_family(distribution: Any, information: Information) -> None:
    """Give the sampler the Fisher information of a likelihood family with scalar parameters.

    Parameters
    ----------
    distribution
        A PyMC distribution class, or a variable or ``.dist()`` of the family. A ``CustomDist``
        stands for all that share its ``logp`` function or, if it has none, its ``dist`` function.
    information
        Takes the parameters of the distribution's op, as float64 tensors, and returns the
        symmetric Fisher matrix of one observation as a nested list of PyTensor expressions and
        numbers. The op's parameters can differ from the class's arguments: see
        ``rv.owner.op.dist_params(rv.owner)``.

    Examples
    --------
    >>> def logistic(mu, s):
    ...     return [[1 / (3 * s**2), 0], [0, (3 + np.pi**2) / (9 * s**2)]]
    >>> register_family(pm.Logistic, logistic)
    """
    global _version
    op_type, n_params = user_families.describe(distribution)
    if not callable(information):
        raise TypeError(
            f"information must be a function that returns the Fisher matrix, not {information!r}."
        )
    checked = partial(user_families.checked_matrix, information, op_type.__name__)
    checked(*(pt.dscalar() for _ in range(n_params)))
    _FAMILIES[_key(op_type)] = _scalar_family(checked)
    _version += 1


def registry_version() -> int:
    """A number that changes whenever a family is registered."""
    return _version
