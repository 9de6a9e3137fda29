"""The record that tells the compiled integrator about one problem, and the codes they share."""

from enum import IntEnum

import numpy as np


class Status(IntEnum):
    """How a solve ended."""

    SUCCESS = 0
    TOO_MANY_STEPS = 1
    STEP_TOO_SMALL = 2
    NOT_FINITE = 3


# TRIAL is the first half of AUTO: it leaves the rows that need the stiff method WAITING.
AUTO, EXPLICIT, STIFF, TRIAL = range(4)
WAITING = -1
OBSERVE, DOSE, RESTART = range(3)
# The fields of an event, all stored as floats. A dose's amount is the input numbered SOURCE, or
# AMOUNT if that is negative. TARGET is the row of an observation or the state of a dose.
WHEN, KIND, TARGET, SOURCE, AMOUNT, EVENT_SIZE = range(6)
# Where each lane's time, step and the open interval that f may be evaluated in are kept.
NOW, STEP, EARLIEST, LATEST, CLOCK_SIZE = range(5)
# A call is the address of a generated function, that of its table, and the table's length.
CALL_SIZE = 3

_COUNTS = (
    "n_states",
    "n_blocks",  # of n_states numbers each: the states, then each sensitivity
    "n_inputs",
    "n_directions",
    "n_times",
    "n_subjects",
    "order",
    "method",
    "max_steps",
    "stiff_after",  # how many more explicit steps would cost as much as a stiff solve
    "autonomous",
)
_ADDRESSES = (
    "events",
    "first_event",  # by subject
    "directions",  # the input that each direction moves
    "block_directions",  # three to a block, padded with -1
    "first_block",  # by order
    "atol",  # by state; negative for automatic
    "calls",  # by order: the equations
    "couplings",  # by order: their derivative along a change of the lower orders
    "drifts",  # by order: their derivative in time
    "factor_rows",  # by state: where its columns in the LU factors start, and its diagonal
    "factor_columns",
)
PLAN = np.dtype(
    [(name, np.int64) for name in _COUNTS + _ADDRESSES]
    + [(name, np.float64) for name in ("t0", "rtol", "sensitivity_rtol")]
)
