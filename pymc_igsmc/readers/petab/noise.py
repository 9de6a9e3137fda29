"""The observed variable for each of PEtab's noise distributions."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

import pymc_igsmc as ig
from pymc_igsmc.readers.petab.measurements import Observable


class LogLaplaceRV(SymbolicRandomVariable):
    name = "loglaplace"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("LogLaplace", r"\operatorname{LogLaplace}")

    @classmethod
    def rv_op(cls, mu: Any, b: Any, *, size: Any = None, rng: Any = None) -> TensorVariable:
        inputs = [normalize_rng_param(rng), normalize_size_param(size), mu.type(), b.type()]
        next_rng, logarithm = pm.Laplace.rv_op.make_node(*inputs).outputs
        return cls(inputs=inputs, outputs=[next_rng, pt.exp(logarithm)])(*inputs[:2], mu, b)


class LogLaplace(PositiveContinuous):
    """A variable whose logarithm has a Laplace distribution."""

    rv_type = LogLaplaceRV
    rv_op = LogLaplaceRV.rv_op

    @classmethod
    def dist(cls, mu: Any, b: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([pt.as_tensor(mu), pt.as_tensor(b)], **kwargs)

    def logp(value: TensorVariable, mu: TensorVariable, b: TensorVariable) -> TensorVariable:
        density = pm.logp(pm.Laplace.dist(mu, b), pt.log(value)) - pt.log(value)
        return pt.switch(value > 0, density, -np.inf)

    def support_point(rv: TensorVariable, size: Any, mu: Any, b: Any) -> TensorVariable:
        return pt.full(rv.shape, pt.exp(mu))


ig.register_family(LogLaplace, lambda mu, b: [[b**-2, 0], [0, b**-2]])


def family(observable: Observable, mean: TensorVariable, scale: TensorVariable) -> tuple:
    """The distribution of the measurements themselves, and its two arguments."""
    if observable.transformation == "lin":
        return {"normal": pm.Normal, "laplace": pm.Laplace}[observable.distribution], mean, scale
    if observable.transformation == "log10":
        scale = scale * np.float64(math.log(10))
    distribution = {"normal": pm.LogNormal, "laplace": LogLaplace}[observable.distribution]
    return distribution, pt.log(mean), scale


def log_density(observable: Observable, mean: Any, scale: Any, data: np.ndarray) -> TensorVariable:
    """Minus infinity where the scale is not positive, for which PyMC would raise an error."""
    distribution, *arguments = family(observable, mean, pt.switch(scale > 0, scale, 1.0))
    return pt.switch(scale > 0, pm.logp(distribution.dist(*arguments), data), -np.inf)
