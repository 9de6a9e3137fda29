"""Inputs to a right-hand side that come from a table of measurements."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable

from pymc_igsmc.checks import choice


def interpolate(t: Any, times: ArrayLike, values: Any, kind: str = "linear") -> Variable:
    """The value at ``t`` of an input given at ``times``, for use in a right-hand side.

    The times become breakpoints of the solve. Beyond the table, its first or last value holds.

    Parameters
    ----------
    t
        The right-hand side's time, or an expression of it.
    times
        Strictly increasing numbers.
    values
        One value for each time: numbers, or a vector of parameters such as ``p[2:]``.
    kind
        "linear", or "step" to hold each value until the next time.
    """
    choice("kind", kind, ("linear", "step"))
    knots = np.asarray(times, dtype=float)
    if (
        knots.ndim != 1
        or not knots.size
        or not np.isfinite(knots).all()
        or (np.diff(knots) <= 0).any()
    ):
        raise ValueError(
            f"times must be a list of finite, strictly increasing numbers, not {times!r}. Sort the "
            "table and remove repeated times."
        )
    symbolic = isinstance(values, Variable) or any(isinstance(v, Variable) for v in values)
    table = pt.as_tensor_variable(values if symbolic else np.asarray(values, dtype=float))
    if table.type.shape not in (knots.shape, (None,)):
        raise ValueError(
            f"values has shape {table.type.shape} for {len(knots)} times. Give one value per time."
        )
    if not symbolic and not np.isfinite(table.data).all():
        row = np.flatnonzero(~np.isfinite(table.data))[0]
        raise ValueError(f"values has {table.data[row]} at time {knots[row]}. Drop that row.")
    t = pt.as_tensor_variable(t).astype("float64")
    passed = pt.searchsorted(knots, t, side="right")
    row = pt.maximum(passed - 1, 0)
    if kind == "step" or len(knots) == 1:
        return table[row]
    slopes = pt.concatenate([[0.0], (table[1:] - table[:-1]) / np.diff(knots), [0.0]])
    return table[row] + slopes[passed] * (t - pt.as_tensor_variable(knots)[row])
