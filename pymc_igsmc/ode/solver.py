"""A fully stated problem, and running the integrator on it from NumPy."""

import hashlib
import itertools
import math
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from pymc_igsmc.ode.equations.system import Equations
from pymc_igsmc.ode.integration import entries, plan
from pymc_igsmc.ode.library import library_of
from pymc_igsmc.ode.preparation import Prepared, blocks_by_order
from pymc_igsmc.ode.schedule.records import Schedule

MAX_ORDER = 3
MAX_COMPONENTS = 200_000
UNSUPPORTED_ORDER = (
    "The solution passes a switch, a dose or an event whose time depends on the inputs. Only first "
    "derivatives are supported across those; use order=1, or smooth the switch with pt.sigmoid."
)
_LARGEST_COMPILED_AHEAD = 1000


class Result(NamedTuple):
    blocks: np.ndarray  # (rows, times, blocks, states)
    status: np.ndarray
    steps: np.ndarray  # (rows, 2): by the explicit method, and by the stiff one


@dataclass(frozen=True, eq=False)
class Solver:
    """A row of inputs is the initial state and the parameters, ``n_inputs`` in all.

    Any number of times follows them, unless the schedule has its own. Sensitivities are taken to
    the inputs listed in ``directions``.
    """

    equations: Equations
    schedule: Schedule
    n_inputs: int
    directions: tuple[int, ...]
    method: int
    rtol: float
    sensitivity_rtol: float
    atol: tuple[float, ...]
    max_steps: int

    @property
    def n_states(self) -> int:
        return self.equations.n_states

    @property
    def is_rough(self) -> bool:
        """Whether its sensitivities only shape proposals, so that they need not be exact."""
        return self.sensitivity_rtol > self.rtol

    @cached_property
    def key(self) -> str:
        """Equal for equal problems, in any process."""
        settings = [getattr(self, field.name) for field in fields(self)[2:]]
        stated = repr((self.equations.key, settings)).encode()
        return hashlib.sha256(stated + self.schedule.digest).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Solver) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def n_blocks(self, order: int) -> int:
        return math.comb(len(self.directions) + order, order)

    def block_numbers(self, order: int) -> np.ndarray:
        """Which block holds each element of the symmetric derivative of this order."""
        return _block_numbers(len(self.directions), order)

    def n_times(self, width: int) -> int:
        """For rows of inputs that are this long."""
        return self.schedule.n_times or width - self.n_inputs

    def step_costs(self, order: int) -> tuple[float, float]:
        """Roughly the nanoseconds of one row's step, by the explicit and by the stiff method."""
        n, size, sparsity = self.n_states, self.equations.size, self.equations.sparsity
        blocks, factors = self.n_blocks(order), len(sparsity.columns)
        factorising = (sparsity.n_colours * size + factors**2 / (3 * n)) / 12
        return 13 + blocks * (3 * n + size / 5), 30 + factorising + blocks * (
            4 * n + size + factors
        )

    def prepared(self, order: int) -> Prepared:
        if order > MAX_ORDER or self.n_states * self.n_blocks(order) > MAX_COMPONENTS:
            raise NotImplementedError(
                f"Sensitivities of order {order} for {self.n_states} states and "
                f"{len(self.directions)} inputs make {self.n_states * self.n_blocks(order):,} "
                f"equations. The limits are order {MAX_ORDER} and {MAX_COMPONENTS:,} equations; "
                "use a lower order or fewer inputs."
            )
        return library_of(self.equations).plan((self.key, order), lambda: Prepared(self, order))

    def solve(self, inputs: np.ndarray, order: int) -> Result:
        """Row ``i`` of the inputs follows the schedule of subject ``i % n_subjects``."""
        inputs = np.ascontiguousarray(inputs, dtype=np.float64)
        n_rows, width = inputs.shape
        n_times = self.n_times(width)
        if n_times < 1 or (self.schedule.n_times and width != self.n_inputs):
            raise ValueError(f"Expected inputs of shape (n, {self.n_inputs}), not {inputs.shape}.")
        is_at_hand = entries.stiff_stepper.cache_info().currsize
        if self.method == plan.AUTO and (
            self.equations.size > _LARGEST_COMPILED_AHEAD or not is_at_hand
        ):
            return self._solve_in_two_passes(inputs, order)
        prepared = self.prepared(order)
        blocks = np.empty((n_rows, n_times, self.n_blocks(order), self.n_states))
        result = Result(blocks, np.empty(n_rows, np.int64), np.empty((n_rows, 2), np.int64))
        addresses = [array.ctypes.data for array in (inputs, *result)]
        prepared.integrate(prepared.address, n_rows, n_times, *addresses)
        if order > 1 and (result.status == plan.UNSUPPORTED_ORDER).any():
            raise NotImplementedError(UNSUPPORTED_ORDER)
        return result

    def _solve_in_two_passes(self, inputs: np.ndarray, order: int) -> Result:
        """The same result, but the stiff method's code is only generated if a row needs it."""
        result = replace(self, method=plan.TRIAL).solve(inputs, order)
        waiting = result.status == plan.WAITING
        if waiting.any():
            rows = self.whole_groups(waiting)
            again, used = replace(self, method=plan.STIFF).solve(inputs[rows], order), waiting[rows]
            result.blocks[waiting], result.status[waiting] = again.blocks[used], again.status[used]
            result.steps[waiting] += again.steps[used]
        return result

    def whole_groups(self, rows: np.ndarray) -> np.ndarray:
        """Widen a mask of rows to all subjects, so that each keeps its schedule when picked."""
        n_subjects = self.schedule.n_subjects or 1
        return np.repeat(rows.reshape(-1, n_subjects).any(axis=1), n_subjects)

    def derivative(self, blocks: np.ndarray, order: int) -> np.ndarray:
        """The derivative of one order, as (rows, times, states, directions, ...)."""
        by_state = blocks.swapaxes(2, 3)
        if order < 2:  # a view will do
            return by_state[..., 1 : 1 + len(self.directions)] if order else by_state[..., 0]
        return by_state[..., self.block_numbers(order)]


@cache
def _block_numbers(n_directions: int, order: int) -> np.ndarray:
    levels = blocks_by_order(n_directions, order)
    blocks = {block: i for i, block in enumerate(itertools.chain(*levels))}
    every = itertools.product(range(n_directions), repeat=order)
    numbers = [blocks[tuple(sorted(block))] for block in every]
    return np.array(numbers, dtype=np.intp).reshape((n_directions,) * order)
