"""The location and scale that a hierarchical prior gives each coordinate."""

from collections.abc import Callable

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import LogTransform, ZeroSumTransform
from pytensor.graph.basic import Variable

from pymc_igsmc.geometry.terms import parameters

_NONE = type(None)


def _last_two(*params: Variable) -> tuple[Variable, Variable]:
    return params[-2], params[-1]


# By the distribution and its transform, since these are about the unconstrained coordinates.
_RULES: dict[tuple[type, type], Callable[..., tuple[Variable, Variable]]] = {
    (pm.Normal.rv_type, _NONE): _last_two,
    (pm.StudentT.rv_type, _NONE): _last_two,
    (pm.Cauchy.rv_type, _NONE): _last_two,
    (pm.Laplace.rv_type, _NONE): _last_two,
    (pm.Logistic.rv_type, _NONE): _last_two,
    (pm.LogNormal.rv_type, LogTransform): _last_two,
    (pm.MvNormal.rv_type, _NONE): lambda mu, cov: (mu, pt.sqrt(pt.diagonal(cov, 0, -2, -1))),
    (pm.ZeroSumNormal.rv_type, ZeroSumTransform): lambda sigma, *_: (pt.zeros(()), sigma),
}


def location_and_scale(model: pm.Model, rv: Variable) -> tuple[Variable, Variable]:
    """They broadcast to the value variable. Other kinds of prior get 0 and 1."""
    kind = type(rv.owner.op), type(model.rvs_to_transforms[rv])
    if kind not in _RULES:
        return pt.zeros(()), pt.ones(())
    location, scale = _RULES[kind](*parameters(rv))
    return location, scale
