"""The location and scale that a hierarchical prior gives each coordinate."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import LogTransform, ZeroSumTransform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_igsmc.geometry.prior import is_discrete
from pymc_igsmc.geometry.recording import Recording
from pymc_igsmc.geometry.solves import solve_nodes
from pymc_igsmc.geometry.terms import parameters
from pymc_igsmc.smc.target import Hierarchy

_NONE = type(None)


def _last_two(*params: Variable) -> tuple[Variable, Variable]:
    return params[-2], params[-1]


def _multivariate(*params: Variable) -> tuple[Variable, Variable]:
    return params[0], pt.sqrt(pt.diagonal(params[1], 0, -2, -1))


def _zero_sum(*params: Variable) -> tuple[Variable, Variable]:
    return pt.zeros(()), params[0]


# By the distribution and its transform, since these are about the unconstrained coordinates.
_RULES: dict[tuple[type, type], Callable[..., tuple[Variable, Variable]]] = {
    (pm.Normal.rv_type, _NONE): _last_two,
    (pm.StudentT.rv_type, _NONE): _last_two,
    (pm.Cauchy.rv_type, _NONE): _last_two,
    (pm.Laplace.rv_type, _NONE): _last_two,
    (pm.Logistic.rv_type, _NONE): _last_two,
    (pm.LogNormal.rv_type, LogTransform): _last_two,
    (pm.MvNormal.rv_type, _NONE): _multivariate,
    (pm.ZeroSumNormal.rv_type, ZeroSumTransform): _zero_sum,
}


def _location_and_scale(model: pm.Model, rv: Variable) -> tuple[Variable, Variable]:
    """They broadcast to the value variable. Other kinds of prior get 0 and 1."""
    rule = _RULES.get((type(rv.owner.op), type(model.rvs_to_transforms[rv])))
    return rule(*parameters(rv)) if rule else (pt.zeros(()), pt.ones(()))


def find_hierarchy(
    model: pm.Model, rvs: Sequence[Variable], recording: Recording
) -> Hierarchy | None:
    """None unless some continuous coordinate sets the scale of others."""
    layout = recording.layout
    pairs = {
        model.rvs_to_values[rv].name: _location_and_scale(model, rv)
        for rv in rvs
        if not is_discrete(rv)
    }
    if set(rvs).isdisjoint(ancestors([scale for _, scale in pairs.values()])):
        return None
    parts = [
        [(pt.zeros(layout.shapes[name]) + x).ravel() for x in pair] for name, pair in pairs.items()
    ]
    vectors = model.replace_rvs_by_values(
        [pt.concatenate(part) for part in zip(*parts, strict=True)]
    )
    if solve_nodes(vectors):
        return None
    frame = recording.function(vectors)
    _, scales = frame(recording.pilot[0] + 0.1 * np.eye(1 + layout.n_continuous, layout.size, -1))
    sets_a_scale = ~np.isclose(scales[1:], scales[0], rtol=1e-9, atol=0, equal_nan=True).all(axis=1)
    return Hierarchy(frame, np.flatnonzero(sets_a_scale)) if sets_a_scale.any() else None
