"""The adaptive integrator that all models share, compiled once and kept on disk by Numba.

Each lane has its own particle, time and step, and takes the next particle when its own ends.
"""

import inspect
import math
import sys
import zlib
from functools import cache
from typing import Any

import numba
import numpy as np

from pymc_igsmc.ode.lanes import (
    LANES,
    Lanes,
    Pointer,
    absolute,
    by_lane,
    first_lane,
    floats_at,
    helper,
    integers_at,
    lanes_at,
    larger,
    plan_at,
    rough_inverse,
    rough_inverse_fifth_root,
    shift,
    smaller,
    spread,
    where,
)
from pymc_igsmc.ode.plan import (
    AMOUNT,
    AUTO,
    CLOCK_SIZE,
    DOSE,
    EARLIEST,
    EVENT_SIZE,
    EXPLICIT,
    KIND,
    LATEST,
    NOW,
    OBSERVE,
    SOURCE,
    STEP,
    STIFF,
    TARGET,
    TRIAL,
    WAITING,
    WHEN,
    Status,
)
from pymc_igsmc.ode.steppers import STAGES, explicit_step, slope, stiff_step

# What else each lane keeps, after its clock.
_ROW, _EVENT, _LAST, _STOP, _END, _WANTED, _TRIES, _STIFFNESS, _LANE_SIZE = range(
    CLOCK_SIZE, CLOCK_SIZE + 9
)
_SUCCESS, _TOO_MANY_STEPS, _STEP_TOO_SMALL, _NOT_FINITE = map(int, Status)
_COMPILED_IN = ("ode.lanes", "ode.plan", "ode.steppers", "scalar.vector_math")
_ALL = 2**LANES - 1
_EPSILON = 2.0**-52
# Numba optimises a function's code again for each caller above it, which takes a second a level.
_inlined = numba.njit(inline="always", error_model="numpy")


@helper
def _load(
    plan: Any, lane: Pointer, inputs: Pointer, p: Pointer, z: Pointer, peak: Pointer, unit: Pointer
) -> None:
    """Put a particle's inputs into a lane. The pointers are to that lane's floats."""
    size = plan.n_states
    for i in range(size * plan.n_blocks):
        z[i * LANES] = inputs[i] if i < size else 0.0
        peak[i * LANES] = 0.0
    for i in range(size, plan.n_inputs):
        p[(1 + i - size) * LANES] = inputs[i]
    directions, block_directions = integers_at(plan.directions), integers_at(plan.block_directions)
    for d in range(plan.n_directions):
        if directions[d] < size:
            z[((1 + d) * size + directions[d]) * LANES] = 1.0
    for block in range(1, plan.n_blocks):
        product = 1.0
        for at in range(3 * block, 3 * block + 3):
            if block_directions[at] >= 0:
                product *= max(abs(inputs[directions[block_directions[at]]]), 1e-4)
        unit[block * LANES] = 1 / product
    lane[NOW * LANES] = lane[_STOP * LANES] = plan.t0
    lane[_WANTED * LANES] = lane[_TRIES * LANES] = lane[_STIFFNESS * LANES] = 0.0


@helper
def _pass_events(
    plan: Any, lane: Pointer, inputs: Pointer, z: Pointer, out: Pointer, last: int
) -> bool:
    """Observe and dose at the lane's time, then aim at the next event. Return if f may jump."""
    size, n = plan.n_states, plan.n_states * plan.n_blocks
    now, at, jumped = lane[NOW * LANES], int(lane[_EVENT * LANES]), False
    event = shift(floats_at(plan.events), at * EVENT_SIZE)
    while at < last and event[WHEN] <= now:
        target, source = int(event[TARGET]), int(event[SOURCE])
        if event[KIND] == OBSERVE:
            for i in range(n):
                out[target * n + i] = z[i * LANES]
        else:
            jumped = True
        if event[KIND] == DOSE:
            z[target * LANES] += inputs[source] if source >= 0 else event[AMOUNT]
            for d in range(plan.n_directions):
                if integers_at(plan.directions)[d] == source:
                    z[((1 + d) * size + target) * LANES] += 1.0
        at, event = at + 1, shift(event, EVENT_SIZE)
    lane[_EVENT * LANES] = at
    if at < last:
        lane[_STOP * LANES] = event[WHEN]
        lane[EARLIEST * LANES] = now + 16 * _EPSILON * abs(now) + 1e-300
        lane[LATEST * LANES] = event[WHEN] - 16 * _EPSILON * abs(event[WHEN]) - 1e-300
    return jumped


@helper
def _error_ratio(
    plan: Any,
    clock: Pointer,
    z: Pointer,
    z1: Pointer,
    error: Pointer,
    peak: Pointer,
    unit: Pointer,
    atol: Pointer,
) -> Lanes:
    """The largest error, relative to its tolerance. Fills ``atol`` for the states.

    The automatic absolute tolerance follows the largest value that each state has had, so it
    means the same in any units. A sensitivity's follows its state's, per unit of the inputs.
    """
    size, given = plan.n_states, floats_at(plan.atol)
    # A state that leaves zero at a jump in f has a large relative error at any step. It is let
    # through when that error is only the rounding of time.
    blur = absolute(clock[NOW]) * (32 * _EPSILON) * rough_inverse(clock[STEP])
    worst = spread(0.0)
    for block in range(plan.n_blocks):
        first = block * size
        top = spread(1e-270)
        for i in range(first, first + size):
            peak[i] = larger(peak[i], absolute(z[i]))
            top = larger(absolute(z1[i]), larger(peak[i], top))  # in this order it ignores NaN
        for state in range(size):
            i = first + state
            scale = larger(absolute(z[i]), absolute(z1[i]))
            if block == 0:
                automatic = (peak[i] * 1e-6 + top * 1e-18) * plan.rtol
                atol[i] = automatic if given[i] < 0 else spread(given[i] + 1e-290)
                tolerance = scale * plan.rtol + atol[i]
            else:
                floor = peak[i] * 0.3 + top * 1e-9 + atol[state] * unit[block] * (1 / plan.rtol)
                tolerance = (scale + floor) * plan.sensitivity_rtol
            tolerance = tolerance + where(peak[i] > 0.0, 0.0, scale * blur)
            worst = larger(absolute(error[i]) * rough_inverse(tolerance), worst)
    return worst


@helper
def _finite(n: int, a: Pointer, b: Pointer) -> int:
    total = spread(0.0)
    for i in range(n):
        total = total + (a[i] + b[i])
    return absolute(total) < math.inf


@helper
def _workspace_size(plan: Any) -> int:
    size, n = plan.n_states, plan.n_states * plan.n_blocks
    vectors = _LANE_SIZE + 1 + plan.n_inputs + plan.n_blocks + (STAGES + 7) * n + 4 * size
    return vectors + (2 * size * size if plan.couplings else 0)


@_inlined
def _sweep(
    plan: Any,
    method: int,
    clock: Pointer,
    n_rows: int,
    inputs: Pointer,
    out: Pointer,
    status: Pointer,
    tries: Pointer,
) -> None:
    """Integrate each waiting row by one method, leaving waiting the rows that need the other."""
    size, n = plan.n_states, plan.n_states * plan.n_blocks
    p = shift(clock, _LANE_SIZE)
    unit = shift(p, 1 + plan.n_inputs)
    atol = shift(unit, plan.n_blocks)
    peak = shift(atol, size)
    f, z1, f1, error = shift(peak, n), shift(peak, 2 * n), shift(peak, 3 * n), shift(peak, 4 * n)
    z = shift(peak, 5 * n)
    scratch = shift(z, 2 * n + (size * size if method == STIFF else 0))
    if method == STIFF:
        for i in range(size * size):
            z[2 * n + i] = spread(0.0 if i % (size + 1) else 1.0)
        for i in range(STAGES * n):
            scratch[i] = spread(0.0)
    may_hand_over = method == EXPLICIT and plan.method != EXPLICIT
    first_event = integers_at(plan.first_event)

    # Sets of lanes. Those in `attend` are at an event, have failed, or are empty.
    attend, live, stale, failed, exhausted, invalid, stiff = _ALL, 0, 0, 0, 0, 0, 0
    next_row = 0
    while True:
        while attend:
            index = first_lane(attend)
            bit, lane = 1 << index, by_lane(clock, index)
            attend ^= bit
            while True:
                if not live & bit:
                    while next_row < n_rows and status[next_row] != WAITING:
                        next_row += 1
                    if next_row == n_rows:
                        break
                    subject = next_row % plan.n_subjects
                    own = shift(inputs, next_row * plan.n_inputs)
                    lane_z, lane_peak = by_lane(z, index), by_lane(peak, index)
                    _load(
                        plan, lane, own, by_lane(p, index), lane_z, lane_peak, by_lane(unit, index)
                    )
                    final = (first_event[subject + 1] - 1) * EVENT_SIZE
                    lane[_END * LANES] = floats_at(plan.events)[final + WHEN]
                    lane[_ROW * LANES], lane[_EVENT * LANES] = next_row, first_event[subject]
                    lane[_LAST * LANES] = first_event[subject + 1]
                    next_row, live, stale = next_row + 1, live | bit, stale | bit
                row = int(lane[_ROW * LANES])
                if failed & bit:
                    code = _NOT_FINITE if invalid & bit else _STEP_TOO_SMALL
                    if may_hand_over and (stiff & bit or not exhausted & bit):
                        code = WAITING
                    elif exhausted & bit:
                        code = _TOO_MANY_STEPS
                else:
                    code, last = _SUCCESS, int(lane[_LAST * LANES])
                    own = shift(inputs, row * plan.n_inputs)
                    rows = shift(out, row * plan.n_times * n)
                    if _pass_events(plan, lane, own, by_lane(z, index), rows, last):
                        stale |= bit
                    if lane[_EVENT * LANES] < last:
                        break
                status[row] = code
                tries[row] += int(lane[_TRIES * LANES])
                live, failed = live & ~bit, failed & ~bit
        if not live:
            return

        now, room = clock[NOW], clock[_STOP] - clock[NOW]
        invalid = 0
        if stale:
            clock[STEP] = room
            slope(plan, clock, 0.0, z, p, f1)
            first = room * 0.1
            for i in range(n):
                f[i] = where(stale, f1[i], f[i])
                if i < size:
                    first = smaller(larger(room * 1e-4, absolute(z[i] / f[i]) * 0.1), first)
            clock[_WANTED] = where(clock[_WANTED] > 0.0, clock[_WANTED], first)
            invalid = stale & ~_finite(n, z, f)
        wanted = clock[_WANTED]
        arrives = wanted * 1.05 >= room
        h = where(arrives, room, wanted)
        clock[STEP] = h

        rate = spread(0.0)
        if method == STIFF:
            stiff_step(plan, clock, p, z, f, z1, f1, error, scratch)
        else:
            rate = explicit_step(plan, clock, p, z, f, z1, f1, error, scratch)
        finite = _finite(n, z1, f1)
        ratio = where(finite, _error_ratio(plan, clock, z, z1, error, peak, unit, atol), 1e10)
        accepted = (ratio <= 1.0) & live
        arrived = accepted & arrives
        for i in range(n):
            z[i], f[i] = where(accepted, z1[i], z[i]), where(accepted, f1[i], f[i])
        clock[NOW] = where(arrived, clock[_STOP], where(accepted, now + h, now))

        growth = smaller(larger(rough_inverse_fifth_root(ratio) * 0.87, 0.1), 8.0)
        # A step cut short by an event says nothing against the longer one that was wanted.
        wanted = where(arrived & (growth >= 1.0), larger(wanted, h * growth), h * growth)
        clock[_WANTED] = wanted
        clock[_TRIES] = clock[_TRIES] + where(arrived, 0.0, 1.0)

        stale = 0
        if live & ~finite:
            # A state within tolerance of zero and falling is put at zero, or else sqrt(x) and
            # x**n could never get there.
            for i in range(size):
                vanishing = live & ~finite & (absolute(z[i]) <= atol[i]) & (z[i] * f[i] < 0.0)
                z[i] = where(vanishing, 0.0, z[i])
                stale |= vanishing

        limited = where(rate > 1.2, clock[_STIFFNESS] + 1.0, larger(clock[_STIFFNESS] - 2.0, 0.0))
        clock[_STIFFNESS] = where(accepted, smaller(limited, 30.0), clock[_STIFFNESS])
        exhausted = clock[_TRIES] > plan.max_steps
        stiff = clock[_STIFFNESS] >= 15.0
        stuck = ~arrived & (wanted < absolute(now) * (4 * _EPSILON) + 1e-300)
        failed = invalid | stuck | exhausted
        if may_hand_over:
            failed |= stiff & (clock[_END] - now > wanted * plan.stiff_after)
        invalid |= ~finite
        failed &= live
        attend = arrived | failed


@_inlined
def _integrate(address: int, n_rows: int, inputs: int, out: int, status: int, tries: int) -> None:
    plan = plan_at(address)
    memory = np.zeros((_workspace_size(plan) + 1) * LANES)
    alignment = 8 * LANES
    workspace = lanes_at((np.int64(memory.ctypes.data) + alignment - 1) // alignment * alignment)
    u, y, codes, counts = floats_at(inputs), floats_at(out), integers_at(status), integers_at(tries)
    for row in range(n_rows):
        codes[row], counts[row] = WAITING, 0
        for i in range(row * plan.n_inputs, (row + 1) * plan.n_inputs):
            if math.isnan(u[i]):
                codes[row] = _NOT_FINITE
    for method in range(EXPLICIT, STIFF + 1):
        waiting = False
        for row in range(n_rows):
            waiting |= codes[row] == WAITING
        chosen = EXPLICIT if plan.method == TRIAL else plan.method
        if waiting and (chosen == AUTO or chosen == method):  # noqa: SIM109
            _sweep(plan, method, workspace, n_rows, u, y, codes, counts)
    length = plan.n_times * plan.n_blocks * plan.n_states
    for row in range(n_rows):
        if codes[row] != _SUCCESS:
            for i in range(row * length, (row + 1) * length):
                y[i] = math.nan
    _keep_alive(memory)


@numba.njit
def _keep_alive(memory: np.ndarray) -> None:
    """Numba frees an array after its last mention, and does not see uses through pointers."""
    memory[0] = 0.0


SIGNATURE = numba.void(*[numba.int64] * 6)


@cache
def integrator() -> Any:
    """The C function ``(plan, n_rows, inputs, out, status, tries)``; all but one are addresses.

    ``inputs`` is (n_rows, n_inputs) and ``out`` is (n_rows, n_times, n_blocks, n_states).
    """
    # Numba only notices changes to this file, but does tell closures apart by what they hold.
    sources = [inspect.getsource(sys.modules[f"pymc_igsmc.{name}"]) for name in _COMPILED_IN]
    version = zlib.crc32("".join(sources).encode())

    def entry(plan: int, n_rows: int, inputs: int, out: int, status: int, tries: int) -> None:
        if version >= 0:
            _integrate(plan, n_rows, inputs, out, status, tries)

    return numba.cfunc(SIGNATURE, cache=True, error_model="numpy")(entry)
