"""A fully stated problem, and running the integrator on it from NumPy."""

import hashlib
import itertools
import math
import threading
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_igsmc.ode import plan
from pymc_igsmc.ode.codegen import compile_function
from pymc_igsmc.ode.equations import Equations
from pymc_igsmc.ode.integrator import integrator
from pymc_igsmc.ode.schedule import Schedule

MAX_ORDER = 3
MAX_COMPONENTS = 200_000
_LARGEST_COMPILED_AHEAD = 1000


class Result(NamedTuple):
    blocks: np.ndarray  # (rows, times, blocks, states)
    status: np.ndarray
    steps: np.ndarray


@dataclass(frozen=True, eq=False)
class Solver:
    """The inputs are the initial state, the parameters and then the doses' symbolic amounts.

    Sensitivities are taken to the inputs listed in ``directions``.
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
        return len(self.equations.outputs)

    @cached_property
    def key(self) -> str:
        """Equal for equal problems, in any process."""
        schedule = self.schedule
        settings = [getattr(self, field.name) for field in fields(self)[2:]]
        stated = repr((self.equations.key, schedule.t0, schedule.n_subjects, settings)).encode()
        return hashlib.sha256(
            stated + schedule.events.tobytes() + schedule.first_event.tobytes()
        ).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Solver) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def n_blocks(self, order: int) -> int:
        return math.comb(len(self.directions) + order, order)

    def block_numbers(self, order: int) -> np.ndarray:
        """Which block holds each element of the symmetric derivative of this order."""
        return _block_numbers(len(self.directions), order)

    def prepared(self, order: int) -> "Prepared":
        with _lock:
            if (self.key, order) not in _prepared:
                _prepared[self.key, order] = Prepared(self, order)
            return _prepared[self.key, order]

    def solve(self, inputs: np.ndarray, order: int) -> Result:
        """Row ``i`` of the inputs follows the schedule of subject ``i % n_subjects``."""
        inputs = np.ascontiguousarray(inputs, dtype=np.float64)
        n_rows = len(inputs)
        if inputs.shape != (n_rows, self.n_inputs):
            raise ValueError(f"Expected inputs of shape (n, {self.n_inputs}), not {inputs.shape}.")
        if self.method == plan.AUTO and self.equations.size > _LARGEST_COMPILED_AHEAD:
            return self._solve_in_two_passes(inputs, order)
        prepared = self.prepared(order)
        blocks = np.empty((n_rows, self.schedule.n_times, self.n_blocks(order), self.n_states))
        result = Result(blocks, np.empty(n_rows, np.int64), np.empty(n_rows, np.int64))
        addresses = [array.ctypes.data for array in (inputs, *result)]
        prepared.integrate(prepared.address, n_rows, *addresses)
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


def _levels(n_directions: int, order: int) -> list[list[tuple[int, ...]]]:
    """The blocks of each order in their order in memory, named by their sorted directions."""
    combine = itertools.combinations_with_replacement
    return [list(combine(range(n_directions), k)) for k in range(order + 1)]


@cache
def _block_numbers(n_directions: int, order: int) -> np.ndarray:
    blocks = {block: i for i, block in enumerate(itertools.chain(*_levels(n_directions, order)))}
    every = itertools.product(range(n_directions), repeat=order)
    numbers = [blocks[tuple(sorted(block))] for block in every]
    return np.array(numbers, dtype=np.intp).reshape((n_directions,) * order)


# Compiled graphs hold the addresses of these, so they stay for the life of the process.
_prepared: dict[tuple[str, int], "Prepared"] = {}
_lock = threading.Lock()


class Prepared:
    """The plan for one order of sensitivities, and the memory that it points to."""

    def __init__(self, solver: Solver, order: int) -> None:
        size, n_directions = solver.n_states, len(solver.directions)
        if order > MAX_ORDER or size * solver.n_blocks(order) > MAX_COMPONENTS:
            raise NotImplementedError(
                f"Sensitivities of order {order} for {size} states and {n_directions} inputs make "
                f"{size * solver.n_blocks(order):,} equations. The limits are order {MAX_ORDER} "
                f"and {MAX_COMPONENTS:,} equations; use a lower order or fewer inputs."
            )
        self._solver = solver
        self._arrays: list[np.ndarray] = []
        order = order if n_directions else 0
        levels = _levels(n_directions, order)
        self._blocks = {block: i for i, block in enumerate(itertools.chain(*levels))}

        equations, schedule = solver.equations, solver.schedule
        rows, columns = _factor_pattern(equations.jacobian_pattern)
        stiff = solver.method in (plan.AUTO, plan.STIFF)
        values = {
            "n_states": size,
            "n_blocks": len(self._blocks),
            "n_inputs": solver.n_inputs,
            "n_directions": n_directions if order else 0,
            "n_times": schedule.n_times,
            "n_subjects": schedule.n_subjects or 1,
            "order": order,
            "method": solver.method,
            "max_steps": solver.max_steps,
            "stiff_after": _stiff_after(equations, len(columns), solver.max_steps),
            "autonomous": equations.autonomous,
            "events": self._keep(schedule.events, float),
            "first_event": self._keep(schedule.first_event),
            "directions": self._keep(solver.directions),
            "block_directions": self._keep([(*b, -1, -1, -1)[:3] for b in self._blocks]),
            "first_block": self._keep(np.cumsum([0, *map(len, levels)])),
            "atol": self._keep(solver.atol, float),
            "calls": self._keep([self._call(level) for level in levels]),
            "couplings": stiff and self._keep([self._coupling(level, False) for level in levels]),
            "drifts": stiff and self._keep([self._coupling(level, True) for level in levels]),
            "factor_rows": self._keep(rows),
            "factor_columns": self._keep(columns),
            "t0": schedule.t0,
            "rtol": solver.rtol,
            "sensitivity_rtol": solver.sensitivity_rtol,
        }
        self.address = self._keep(
            [tuple(values[name] for name in plan.PLAN.names or ())], plan.PLAN
        )
        self.integrate = integrator().ctypes

    def _keep(self, values: Any, dtype: Any = np.int64) -> int:
        self._arrays.append(np.array(values, dtype=dtype))
        return self._arrays[-1].ctypes.data

    def _parameter(self, direction: int) -> int:
        """The parameter that a direction moves, or one past the last if it moves none."""
        index = 1 + self._solver.directions[direction] - self._solver.n_states
        none = self._solver.equations.n_parameters + 1
        return index if 0 < index < none else none

    def _offsets(self, block: tuple[int, ...]) -> list[int]:
        """Where the sensitivity is for each subset of a block's directions, by bit mask."""
        subsets = [
            tuple(direction for k, direction in enumerate(block) if mask >> k & 1)
            for mask in range(2 ** len(block))
        ]
        return [self._blocks[subset] * self._solver.n_states for subset in subsets]

    def _compile(self, order: int, rows: list[list[int]], *more: frozenset[int]) -> list[int]:
        moved = frozenset(map(self._parameter, range(len(self._solver.directions))))
        function = compile_function(self._solver.equations, [*[moved] * order, *more])
        return [function, self._keep(rows), len(rows)]

    def _call(self, level: list[tuple[int, ...]]) -> list[int]:
        rows = []
        for block in level:
            offsets = self._offsets(block)
            rows.append([offsets[-1], *offsets[1:], *map(self._parameter, block)])
        return self._compile(len(level[0]), rows)

    def _coupling(self, level: list[tuple[int, ...]], in_time: bool) -> list[int]:
        """The equations of a level, differentiated once more as ``stiff_step`` needs them."""
        size, order = self._solver.n_states, len(level[0])
        n, none = size * len(self._blocks), self._solver.equations.n_parameters + 1
        rows = []
        if order == 0:  # the columns of the Jacobian, and the derivative in time
            rows = [[size * (1 + j), 2 * n + size * j, none] for j in range(size)]
            rows.append([size * (1 + size), n, 0])
        for block in level if order else ():
            offsets = self._offsets(block)
            changes = [n + offset for offset in offsets]
            seeds = [*map(self._parameter, block), 0 if in_time else none]
            rows.append([offsets[-1], *offsets[1:], *changes, *seeds])
        return self._compile(order, rows, frozenset([0]))


def _factor_pattern(pattern: np.ndarray) -> tuple[list[int], list[int]]:
    """The elements of the LU factors that can be other than zero, row by row."""
    filled = pattern.copy()
    rows: list[int] = []
    columns: list[int] = []
    for i, row in enumerate(filled):
        filled[i + 1 + np.flatnonzero(filled[i + 1 :, i]), i:] |= row[i:]
        rows += [len(columns), len(columns) + int(row[:i].sum())]
        columns += np.flatnonzero(row).tolist()
    return [*rows, len(columns)], columns


def _stiff_after(equations: Equations, factor_size: int, max_steps: int) -> int:
    """A stiff solve takes about 100 steps; their cost is counted in explicit ones."""
    size = len(equations.outputs)
    explicit = 6 * (equations.size + 4 * size)
    stiff = 2 * explicit + size * equations.size + 8 * factor_size + factor_size**2 / (3 * size)
    return int(min(100 * stiff / explicit, max_steps / 2))
