"""PEtab's priors as PyMC variables: on the linear scale, truncated, and drawn by inversion.

``pm.Truncated`` has no log-uniform, log-Laplace or Rayleigh distribution to work on, and draws
from a gamma distribution by rejection, which fails when the bounds hold little of it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param
from scipy import stats

from pymc_igsmc.internals import default_transform, logprob, support_point

_LOG_2PI = math.log(2 * math.pi)
# A bound this many interquartile ranges away would only cost the transform its precision.
_FAR = 1e6


class _Family(NamedTuple):
    """At location 0 and scale 1. The quantiles are from below and from above."""

    scipy: Any
    log_density: Callable[..., TensorVariable]
    quantile: Callable[..., TensorVariable]
    upper_quantile: Callable[..., TensorVariable]


def _symmetric(scipy: Any, log_density: Callable, quantile: Callable) -> _Family:
    return _Family(scipy, log_density, quantile, lambda u: -quantile(u))


def _gamma_density(x: TensorVariable, shape: float) -> TensorVariable:
    return -x if shape == 1 else (shape - 1) * pt.log(x) - x - math.lgamma(shape)


_FAMILIES = {
    "uniform": _Family(stats.uniform, pt.zeros_like, lambda u: u, lambda u: 1 - u),
    "normal": _symmetric(
        stats.norm, lambda x: -(x**2 + _LOG_2PI) / 2, lambda u: -math.sqrt(2) * pt.erfcinv(2 * u)
    ),
    "laplace": _symmetric(
        stats.laplace,
        lambda x: -pt.abs(x) - math.log(2),
        lambda u: pt.switch(u < 0.5, pt.log(2 * u), -pt.log(2 - 2 * u)),
    ),
    "cauchy": _symmetric(
        stats.cauchy,
        lambda x: -pt.log1p(x**2) - math.log(math.pi),
        lambda u: -1 / pt.tan(np.pi * u),
    ),
    "gamma": _Family(
        stats.gamma,
        _gamma_density,
        lambda u, shape: pt.gammaincinv(shape, u),
        lambda u, shape: pt.gammainccinv(shape, u),
    ),
    "rayleigh": _Family(
        stats.rayleigh,
        lambda x: pt.log(x) - x**2 / 2,
        lambda u: pt.sqrt(-2 * pt.log1p(-u)),
        lambda u: pt.sqrt(-2 * pt.log(u)),
    ),
}


@dataclass(frozen=True)
class Prior:
    """The distribution of a parameter, or with ``log`` that of its natural logarithm.

    The bounds are on the linear scale and within the support. ``start`` is where samplers and
    optimisers that need a first point begin, if it is inside them. ``log_scale`` asks for
    unconstrained coordinates that follow the logarithm, whatever the distribution.
    """

    family: str
    log: bool
    location: float
    scale: float
    lower: float
    upper: float
    shapes: tuple[float, ...] = ()
    start: float = math.nan
    log_scale: bool = False

    @property
    def _standard(self) -> Any:
        return _FAMILIES[self.family].scipy

    @cached_property
    def _tails(self) -> tuple[bool, float, float]:
        """Whether tails are counted from above, which keeps far ones exact, and the bounds'."""
        with np.errstate(divide="ignore"):
            ends = np.log([self.lower, self.upper]) if self.log else [self.lower, self.upper]
        ends = (np.array(ends) - self.location) / self.scale
        from_above = self._standard.cdf(ends[0], *self.shapes) > 0.5
        first, last = (self._standard.sf if from_above else self._standard.cdf)(ends, *self.shapes)
        return from_above, first, last

    @property
    def mass(self) -> float:
        """The share of the distribution that is within the bounds."""
        return abs(self._tails[2] - self._tails[1])

    def quantile(self, share: float) -> float:
        from_above, first, last = self._tails
        invert = self._standard.isf if from_above else self._standard.ppf
        x = self.location + self.scale * invert(first + share * (last - first), *self.shapes)
        return float(np.exp(x) if self.log else x)

    def symbolic_quantile(self, share: TensorVariable) -> TensorVariable:
        family, (from_above, first, last) = _FAMILIES[self.family], self._tails
        invert = family.upper_quantile if from_above else family.quantile
        x = invert(first + share * (last - first), *map(np.float64, self.shapes))
        x = self.location + self.scale * x
        return pt.clip(pt.exp(x) if self.log else x, np.float64(self.lower), np.float64(self.upper))

    def log_density(self, value: TensorVariable) -> TensorVariable:
        x = pt.log(value) if self.log else value
        density = _FAMILIES[self.family].log_density((x - self.location) / self.scale, *self.shapes)
        density = density - math.log(self.scale) - math.log(self.mass)
        inside = (value >= self.lower) & (value <= self.upper)
        return pt.switch(inside, density - x if self.log else density, -np.inf)

    def transform(self) -> Transform | None:
        by_log = self.log or (self.log_scale and self.family != "uniform")
        if by_log and self.lower > 0 and self.upper < math.inf:
            return LogInterval(self.lower, self.upper)
        middle, reach = self.quantile(0.5), _FAR * (self.quantile(0.75) - self.quantile(0.25))
        lower, upper = (
            np.float64(bound) if abs(bound - middle) < reach else None
            for bound in (self.lower, self.upper)
        )
        if upper is None and not lower:
            return None if lower is None else pm.distributions.transforms.log
        return Interval(lower, upper)


class LogInterval(Transform):
    """The logit of a value's place between its bounds, with that place taken on the log scale."""

    name = "loginterval"
    ndim_supp = 0

    def __init__(self, lower: float, upper: float) -> None:
        self.lower, self.upper = np.float64(lower), np.float64(upper)

    @property
    def _width(self) -> np.float64:
        return np.log(self.upper / self.lower)

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return pt.log(pt.log(value / self.lower)) - pt.log(pt.log(self.upper / value))

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return pt.exp(np.log(self.lower) + self._width * pt.sigmoid(value))

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        logit = np.log(self._width) - pt.softplus(value) - pt.softplus(-value)
        return pt.log(self.backward(value)) + logit


class PriorRV(SymbolicRandomVariable):
    extended_signature = "[rng],[size]->[rng],()"
    draws_follow_density = True  # which spares the sampler its statistical test of that
    prior: Prior

    @classmethod
    def rv_op(cls, prior: Prior, *, size: Any = None, rng: Any = None) -> TensorVariable:
        inputs = [normalize_rng_param(rng), normalize_size_param(size)]
        next_rng, share = pm.Uniform.rv_op.make_node(*inputs, np.float64(0), np.float64(1)).outputs
        op = cls(inputs=inputs, outputs=[next_rng, prior.symbolic_quantile(share)], name="prior")
        label = f"{'Log' * prior.log}{prior.family.title()}"
        op.prior, op._print_name = prior, (label, rf"\operatorname{{{label}}}")
        return op(*inputs)

    def rebuild_rv(self, **kwargs: Any) -> TensorVariable:
        return self.rv_op(self.prior, **kwargs)


class BoundedPrior(Continuous):
    """``BoundedPrior(name, prior)`` adds a variable to the model in the ``with`` block."""

    rv_type = PriorRV
    rv_op = PriorRV.rv_op

    @classmethod
    def dist(cls, prior: Prior, **kwargs: Any) -> TensorVariable:
        return super().dist([prior], **kwargs)


@logprob.register(PriorRV)
def _log_density(op: PriorRV, values: list[TensorVariable], *_: Any, **__: Any) -> TensorVariable:
    return op.prior.log_density(*values)


@default_transform.register(PriorRV)
def _transform(op: PriorRV, rv: TensorVariable) -> Transform | None:
    return op.prior.transform()


@support_point.register(PriorRV)
def _first_point(op: PriorRV, rv: TensorVariable, *_: Any) -> TensorVariable:
    prior = op.prior
    start = prior.start if prior.lower < prior.start < prior.upper else prior.quantile(0.5)
    return pt.full(rv.shape, np.float64(start))
