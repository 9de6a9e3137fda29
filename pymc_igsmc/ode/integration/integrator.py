"""The adaptive integrator that all models share.

Each lane has its own particle, time and step, and takes the next particle when its own ends.
Anything but observations, breakpoints and single boluses is left to two hooks, `agenda.attend` and
`roots.watch`. They take twice as long a stop, and are only compiled once a model needs them.
"""

import math
from typing import Any

import numba
import numpy as np

from pymc_igsmc.ode.integration import plan as P
from pymc_igsmc.ode.integration.dosing import dose_of, inject
from pymc_igsmc.ode.integration.jumps import evaluate
from pymc_igsmc.ode.integration.lanes import (
    ALIGNMENT,
    LANES,
    Lane,
    Pointer,
    absolute,
    address_of,
    by_lane,
    call_hook,
    first_lane,
    floats_at,
    helper,
    inlined,
    integers_at,
    lanes_at,
    larger,
    plan_at,
    rough_inverse_fifth_root,
    shift,
    smaller,
    spread,
    where,
)
from pymc_igsmc.ode.integration.steppers import explicit_step, slope, stiff_step
from pymc_igsmc.ode.integration.stops import aim, observe, slack, start_afresh
from pymc_igsmc.ode.integration.tolerance import EPSILON, SMALLEST_UNIT, error_ratio

_ALL = 2**LANES - 1


@helper
def _load(plan: Any, lane: Lane, row: int, inputs: Pointer, out: Pointer, n_times: int) -> None:
    """Put a particle into a lane. The pointers are to its own row."""
    size = plan.n_states
    p = shift(lane, plan.at_parameters)
    for i in range(plan.at_f):
        lane[i] = 0.0
    start_afresh(plan, lane, inputs)
    for i in range(size, plan.n_inputs):
        p[1 + i - size] = inputs[i]
    directions, block_directions = integers_at(plan.directions), integers_at(plan.block_directions)
    for block in range(1, plan.n_blocks):
        product = 1.0
        for at in range(3 * block, 3 * block + 3):
            if block_directions[at] >= 0:
                product *= max(abs(inputs[directions[block_directions[at]]]), SMALLEST_UNIT)
        lane[plan.at_unit + block] = 1 / product
    subject = row % plan.n_subjects
    first_record = shift(integers_at(plan.first_record), subject)
    lane[P.NEXT_RECORD], lane[P.LAST_RECORD] = first_record[0], first_record[1]
    if plan.n_times:
        lane[P.END] = floats_at(plan.records)[(first_record[1] - 1) * P.RECORD_SIZE + P.WHEN]
    else:
        lane[P.END] = inputs[plan.n_inputs + n_times - 1]
    lane[P.ROW], lane[P.N_TIMES], lane[P.ALLOWANCE] = row, n_times, plan.max_steps
    # A pulse that rises from nothing is not followed through every decade that floats have.
    lane[P.NEGLIGIBLE] = 1e-30
    for i in range(size):
        lane[P.NEGLIGIBLE] = 1e-270 if inputs[i] else lane[P.NEGLIGIBLE]
    lane[P.INPUTS], lane[P.OUT] = address_of(inputs), address_of(out)
    lane[P.NOW] = lane[P.SINCE] = floats_at(plan.starts)[subject]
    lane[P.AIM] = math.inf
    for order in range(min(plan.order, 1), plan.order + 1 if plan.n_formulas else 0):
        evaluate(plan, lane, plan.formula_calls, order, plan.at_formulas)


@helper
def _pass_stops(plan: Any, lane: Lane) -> int:
    """The whole of `agenda.attend` for observations, breakpoints and single boluses."""
    code, due = P.RUNNING, lane[P.NOW] + slack(plan, lane[P.NOW])
    for at in range(int(lane[P.NEXT_RECORD]), int(lane[P.LAST_RECORD])):
        record = shift(floats_at(plan.records), at * P.RECORD_SIZE)
        if record[P.WHEN] > due:
            lane[P.NEXT_RECORD] = at
            aim(lane, record[P.WHEN])
            return code
        if record[P.KIND] == P.OBSERVE:
            observe(plan, lane, int(record[P.TARGET]))
        else:
            code, lane[P.SINCE] = P.RESTARTED, lane[P.NOW]
        if record[P.KIND] == P.DOSE:
            inject(plan, lane, dose_of(plan, at))
    return int(lane[P.FAILURE])


@helper
def _finite(n: int, a: Pointer, b: Pointer) -> int:
    total = spread(0.0)
    for i in range(n):
        total = total + (a[i] + b[i])
    return absolute(total) < math.inf


@helper
def _why_failed(lane: Lane, exhausted: int, invalid: int) -> int:
    if lane[P.SEEKING]:
        return P.Status.NO_STEADY_STATE.value
    if exhausted:
        busy = 16 * lane[P.N_ROOTS] > lane[P.TRIES]
        return P.Status.ENDLESS_EVENTS.value if busy else P.Status.TOO_MANY_STEPS.value
    return P.Status.NOT_FINITE.value if invalid else P.Status.STEP_TOO_SMALL.value


@inlined
def _sweep(
    address: int,
    method: int,
    clock: Pointer,
    n_rows: int,
    n_times: int,
    inputs: Pointer,
    out: Pointer,
    status: Pointer,
    tries: Pointer,
) -> None:
    """Integrate each waiting row by one method, leaving waiting the rows that need the other."""
    plan = plan_at(address)
    size, n = plan.n_states, plan.n_states * plan.n_blocks
    width = plan.n_inputs + n_times - plan.n_times
    p, atol = shift(clock, plan.at_parameters), shift(clock, plan.at_atol)
    z, f = shift(clock, plan.at_z), shift(clock, plan.at_f)
    z1, f1 = shift(clock, plan.at_z1), shift(clock, plan.at_f1)
    error, scratch = shift(clock, plan.at_error), shift(clock, plan.at_stages)
    if method == P.STIFF:
        for i in range(size):
            clock[plan.at_seeds + integers_at(plan.colours)[i] * size + i] = spread(1.0)
    may_hand_over = method == P.EXPLICIT and plan.method != P.EXPLICIT

    # Sets of lanes. Those in `attend` are at a stop, have failed, or are empty.
    attend, live, stale, failed, exhausted, invalid, stiff = _ALL, 0, 0, 0, 0, 0, 0
    next_row = 0
    while True:
        while attend:
            index = first_lane(attend)
            bit, lane = 1 << index, by_lane(clock, index)
            attend ^= bit
            while True:
                if not live & bit:
                    while next_row < n_rows and status[next_row] != P.WAITING:
                        next_row += 1
                    if next_row == n_rows:
                        break
                    own, rows = shift(inputs, next_row * width), shift(out, next_row * n_times * n)
                    _load(plan, lane, next_row, own, rows, n_times)
                    lane[P.IS_STIFF] = method == P.STIFF
                    next_row, live, stale = next_row + 1, live | bit, stale | bit
                if failed & bit:
                    code = _why_failed(lane, exhausted & bit, invalid & bit)
                    # States that use up the steps without being stiff would do so again.
                    if may_hand_over and (stiff & bit or not exhausted & bit or plan.order):
                        code = P.WAITING
                elif plan.attend:
                    code = call_hook(plan.attend, address, address_of(lane), 0)
                else:
                    code = _pass_stops(plan, lane)
                if code == P.RESTARTED:
                    stale |= bit
                if code == P.RESTARTED or code == P.RUNNING:
                    break
                status[int(lane[P.ROW])] = code
                tries[2 * int(lane[P.ROW]) + (method == P.STIFF)] = int(lane[P.TRIES])
                live, failed = live & ~bit, failed & ~bit
        if not live:
            return

        now, room = clock[P.NOW], clock[P.STOP] - clock[P.NOW]
        wanted, invalid = clock[P.WANTED], 0
        if stale:
            clock[P.STEP] = room
            slope(plan, clock, 0.0, z, p, f1)
            first = room * (1e-4 if plan.curved else 0.1)
            for i in range(n):
                f[i] = where(stale, f1[i], f[i])
                if i < size:
                    first = smaller(larger(room * 1e-4, absolute(z[i] / f[i]) * 0.1), first)
            wanted = where(wanted > 0.0, wanted, first)
            if plan.pulsed:  # steps that grow from a short one see a pulse of any width
                wanted = where(stale, smaller(wanted, room * 1e-4), wanted)
            wanted = where(stale, larger(wanted, absolute(now) * (64 * EPSILON)), wanted)
            invalid = stale & ~_finite(n, z, f)
        aimed = clock[P.AIM] < smaller(wanted, room)
        arrives = (wanted * 1.05 >= room) & ~aimed
        h = where(arrives, room, where(aimed, clock[P.AIM], wanted))
        clock[P.STEP], clock[P.WANTED] = h, wanted

        rate = spread(0.0)
        if method == P.STIFF:
            stiff_step(plan, clock, p, z, f, z1, f1, error, scratch)
        else:
            rate = explicit_step(plan, clock, p, z, f, z1, f1, error, scratch)
        finite = _finite(n, z1, f1)
        ratio = where(finite, error_ratio(plan, clock, z, z1, error, method == P.STIFF), 1e10)
        accepted, crossed = (ratio <= 1.0) & live, 0
        if plan.watch:
            accepted = call_hook(plan.watch, address, address_of(clock), accepted)
            ratio = larger(smaller(clock[P.MISFIT], 1e10), ratio)
            crossed = (clock[P.CROSSED] > 0.0) & live
        arrived = accepted & arrives
        for i in range(n):
            z[i], f[i] = where(accepted, z1[i], z[i]), where(accepted, f1[i], f[i])
        clock[P.NOW] = where(arrived, clock[P.STOP], where(accepted, now + h, now))

        growth = smaller(larger(rough_inverse_fifth_root(ratio) * 0.87, 0.1), 8.0)
        # A step cut short by a stop says nothing against the longer one that was wanted.
        wanted = where((arrives | aimed) & (growth >= 1.0), larger(wanted, h * growth), h * growth)
        clock[P.WANTED] = wanted
        clock[P.TRIES] = clock[P.TRIES] + where(arrived, 0.0, 1.0)

        stale = 0
        if live & ~finite:
            # A state within tolerance of zero and falling is put at zero, or else sqrt(x) and
            # x**n could never get there.
            for i in range(size):
                vanishing = live & ~finite & (absolute(z[i]) <= atol[i]) & (z[i] * f[i] < 0.0)
                z[i] = where(vanishing, 0.0, z[i])
                stale |= vanishing

        count = clock[P.STIFFNESS]
        limited = where(rate > 1.2, count + 1.0, larger(count - 2.0, 0.0))
        clock[P.STIFFNESS] = where(accepted, smaller(limited, 30.0), count)
        exhausted = clock[P.TRIES] > clock[P.ALLOWANCE]
        stiff = clock[P.STIFFNESS] >= 15.0
        stuck = ~(arrived | crossed) & (wanted < absolute(now) * (4 * EPSILON) + 1e-300)
        failed = invalid | stuck | exhausted
        if may_hand_over:
            far = (clock[P.END] - now > wanted * plan.stiff_after) | (clock[P.SEEKING] > 0.0)
            failed |= stiff & far
        invalid |= ~finite
        failed &= live
        attend = arrived | crossed | failed


@inlined
def integrate(
    address: int, n_rows: int, n_times: int, inputs: int, out: int, status: int, tries: int
) -> None:
    """All but the counts are addresses.

    ``out`` is (n_rows, n_times, n_blocks, n_states), and ``tries`` has each row's steps by the
    explicit and by the stiff method.
    """
    plan = plan_at(address)
    width = plan.n_inputs + n_times - plan.n_times
    u, y, codes, counts = floats_at(inputs), floats_at(out), integers_at(status), integers_at(tries)
    for row in range(n_rows):
        codes[row], counts[2 * row], counts[2 * row + 1] = P.WAITING, 0, 0
        for i in range(row * width, (row + 1) * width):
            if math.isnan(u[i]):
                codes[row] = P.Status.NOT_FINITE.value
    for method in range(P.EXPLICIT, P.STIFF + 1):
        waiting = False
        for row in range(n_rows):
            waiting |= codes[row] == P.WAITING
        if waiting and (plan.couplings != 0 if method == P.STIFF else plan.method != P.STIFF):
            memory = np.zeros((plan.workspace_size + 1) * LANES)
            first = (np.int64(memory.ctypes.data) + ALIGNMENT - 1) // ALIGNMENT * ALIGNMENT
            _sweep(address, method, lanes_at(first), n_rows, n_times, u, y, codes, counts)
            _keep_alive(memory)
    length = n_times * plan.n_blocks * plan.n_states
    for row in range(n_rows):
        if codes[row] != P.Status.SUCCESS.value:
            for i in range(row * length, (row + 1) * length):
                y[i] = math.nan


@numba.njit
def _keep_alive(memory: np.ndarray) -> None:
    """Numba frees an array after its last mention, and does not see uses through pointers."""
    memory[0] = 0.0
