"""Checks of the two arguments of `register_family`."""

import inspect
import numbers
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pymc import SymbolicRandomVariable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_igsmc.internals import PartialObservedRV
from pymc_igsmc.metric.terms import Matrix

_WRAPPERS = (pm.Censored.rv_type, pm.Truncated.rv_type, pm.Mixture.rv_type, PartialObservedRV)


def describe(distribution: Any) -> tuple[type, int]:
    """The type of the distribution's op, and the number of its parameters."""
    op: Any
    if isinstance(distribution, TensorVariable) and distribution.owner:
        op = distribution.owner.op
        op_type = type(op)
    else:
        op = op_type = getattr(distribution, "rv_type", type(None))
    if not inspect.isclass(op_type) or not issubclass(
        op_type, RandomVariable | SymbolicRandomVariable
    ):
        raise TypeError(
            f"distribution={distribution!r} does not name one family. Pass a class such as "
            "pm.Logistic or, for a CustomDist or a class built on another, a variable or .dist()."
        )
    signature = getattr(op, "signature", None)
    if issubclass(op_type, _WRAPPERS) or not isinstance(signature, str):
        raise ValueError(
            f"distribution={distribution!r} wraps other distributions or does not declare its "
            "parameters. Write it as a pm.CustomDist with scalar parameters, and register that."
        )
    cores = re.findall(r"\((.*?)\)", signature.split("->")[0])
    if any(cores):
        raise ValueError(
            f"distribution={distribution!r} has the signature {signature}, but only scalar "
            "parameters can be registered. Write it as a pm.CustomDist with scalar parameters."
        )
    return op_type, len(cores)


def checked_matrix(information: Callable, family: str, *params: TensorVariable) -> Matrix:
    """Call the user's function, and refuse what cannot be a Fisher matrix."""
    n = len(params)
    try:
        inspect.signature(information).bind(*params)
    except TypeError:
        raise TypeError(
            f"information must take the {n} parameter(s) of {family}, but its signature is "
            f"{inspect.signature(information)}."
        ) from None
    matrix = information(*params)

    def has_n_items(x: Any) -> bool:
        listed = isinstance(x, list | tuple) or (isinstance(x, np.ndarray) and x.ndim > 0)
        return listed and len(x) == n

    if not has_n_items(matrix) or not all(map(has_n_items, matrix)):
        raise ValueError(
            f"information must return a {n} by {n} nested list for {family}, not {matrix!r}."
        )
    for i, j in np.ndindex(n, n):
        entry, mirror = matrix[i][j], matrix[j][i]
        if isinstance(entry, TensorVariable):
            continue
        where = f"information returned {entry!r} at [{i}][{j}] for {family}"
        if not isinstance(entry, numbers.Real) or not np.isfinite(float(entry)):
            raise TypeError(f"{where}. Use PyTensor expressions and finite numbers.")
        if i == j and entry < 0:
            raise ValueError(f"{where}, but the diagonal cannot be negative. Check the sign.")
        if isinstance(mirror, TensorVariable) or mirror != entry:
            raise ValueError(f"{where}, but {mirror} at [{j}][{i}]. Fill in both halves alike.")
    return matrix
