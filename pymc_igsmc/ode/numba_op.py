"""The op for PyTensor's Numba back end: a direct call of the integrator.

Addresses reach the compiled code as named symbols, so PyTensor can keep that code on disk.
"""

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from pymc_igsmc.ode.integration import plan as codes
from pymc_igsmc.ode.integration.entries import SIGNATURE, integrator
from pymc_igsmc.ode.op import Solve
from pymc_igsmc.ode.preparation import Prepared
from pymc_igsmc.ode.solver import UNSUPPORTED_ORDER

_CACHE_VERSION = 2
# Numba never frees its code, and so the plans that the code points to must stay as well.
_plans: dict[str, Prepared] = {}


def _address_of(symbol: str) -> Any:
    @intrinsic
    def address(context: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            variable = builder.module.globals.get(symbol)
            variable = variable or ir.GlobalVariable(builder.module, ir.IntType(8), symbol)
            return builder.ptrtoint(variable, ir.IntType(64))

        return numba.int64(), emit

    return address


@register_funcify_and_cache_key(Solve)
def _funcify(op: Solve, node: Any, **kwargs: Any) -> tuple[Callable, str]:
    solver, per_time = op.solver, op.shape_per_time
    symbol = f"igsmc_plan_{solver.key}_{op.order}"
    llvm.add_symbol(symbol, _plans.setdefault(symbol, solver.prepared(op.order)).address)
    llvm.add_symbol("igsmc_integrate", integrator().address)
    plan = _address_of(symbol)
    integrate = numba.types.ExternalFunction("igsmc_integrate", SIGNATURE)
    n_inputs, n_states, n_blocks = solver.n_inputs, solver.n_states, solver.n_blocks(op.order)
    own_times, numbers = solver.schedule.n_times or 0, solver.block_numbers(op.order).ravel()

    @numba.njit
    def solve(inputs: np.ndarray, data: Any = None) -> np.ndarray:
        width = inputs.shape[-1]
        n_times = own_times if own_times else width - n_inputs
        if n_times < 1 or (own_times and width != n_inputs):
            raise ValueError("The ODE's y0, theta or times has the wrong length.")
        n_rows = inputs.size // width
        rows = inputs.flatten()
        blocks = np.empty((n_rows * n_times, n_blocks, n_states))
        counts = np.empty(3 * n_rows, np.int64)
        status = np.int64(counts.ctypes.data)
        source, target = np.int64(rows.ctypes.data), np.int64(blocks.ctypes.data)
        integrate(plan(), n_rows, n_times, source, target, status, status + 8 * n_rows)
        for row in range(n_rows):
            rows[row] = 0.0  # mentioned after the call, so that Numba does not free it before
            if counts[row] == codes.UNSUPPORTED_ORDER:
                raise NotImplementedError(UNSUPPORTED_ORDER)
        out = np.empty((n_rows * n_times, n_states, len(numbers)))
        for row in range(n_rows * n_times):
            for state in range(n_states):
                for k in range(len(numbers)):
                    out[row, state, k] = blocks[row, numbers[k], state]
        return out.reshape(inputs.shape[:-1] + (n_times,) + per_time)  # noqa: RUF005

    return solve, f"{symbol}_{len(node.inputs)}_{_CACHE_VERSION}"
