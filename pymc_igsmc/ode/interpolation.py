"""Inputs to a right-hand side that come from a table of measurements."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from pymc_igsmc.checks import choice
from pymc_igsmc.ode.equations.inputs import shape_of
from pymc_igsmc.ode.schedule.times import as_numbers, is_symbolic


def interpolate(t: Any, times: Any, values: Any, kind: str = "linear") -> Variable:
    """The value at ``t`` of an input given at ``times``, for use in a right-hand side.

    The solver stops at each of the times. Beyond the table, its first or last value holds.

    Parameters
    ----------
    t
        The right-hand side's time, or an expression of it.
    times
        Strictly increasing numbers, or ``pm.Data`` that holds them.
    values
        One value for each time: numbers, ``pm.Data``, or a vector of parameters such as ``p[2:]``.
    kind
        "linear", or "step" to hold each value until the next time.
    """
    choice("kind", kind, ("linear", "step"))
    symbolic = isinstance(values, Variable) or any(isinstance(v, Variable) for v in values)
    table = pt.as_tensor_variable(values if symbolic else np.asarray(values, dtype=float))
    knots = _knots(times)
    length = shape_of(knots)[0]
    if table.ndim != 1 or shape_of(table) != (length,):
        raise ValueError(
            f"values has shape {shape_of(table)} for {length} times. Give one value per time."
        )
    if not symbolic and not np.isfinite(table.data).all():
        row = np.flatnonzero(~np.isfinite(table.data))[0]
        raise ValueError(f"values has {table.data[row]} in row {row}. Drop that row.")
    t = pt.as_tensor_variable(t).astype("float64")
    passed = pt.searchsorted(knots, t, side="right")
    row = pt.maximum(passed - 1, 0)
    if kind == "step" or length == 1:
        return table[row]
    if not symbolic and not is_symbolic(knots):
        slope = pt.as_tensor(np.pad(np.diff(table.data) / np.diff(knots.data), 1))[passed]
    else:  # only the two rows in use, so that a step costs the same in a table of any length
        after = pt.minimum(passed, length - 1)
        slope = (table[after] - table[row]) / pt.switch(after > row, knots[after] - knots[row], 1)
    return table[row] + slope * (t - knots[row])


def _knots(times: Any) -> Variable:
    advice = "Sort the table and remove repeated times."
    if is_symbolic(times) and times.ndim == 1:
        if not isinstance(times, SharedVariable):
            return times
        _knots(times.get_value())
        check = CheckAndRaise(ValueError, f"A table's times must be strictly increasing. {advice}")
        return check(times, pt.all(times[1:] > times[:-1]))
    knots = as_numbers("times", times)
    if (
        knots.ndim != 1
        or not knots.size
        or not np.isfinite(knots).all()
        or (np.diff(knots) <= 0).any()
    ):
        raise ValueError(
            f"times must be a list of finite, strictly increasing numbers, not {times!r}. {advice}"
        )
    return pt.as_tensor_variable(knots)
