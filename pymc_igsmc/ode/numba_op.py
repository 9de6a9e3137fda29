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

from pymc_igsmc.ode.integrator import SIGNATURE, integrator
from pymc_igsmc.ode.op import Solve

_CACHE_VERSION = 1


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
    solver, core_shape = op.solver, op.core_shape
    symbol = f"igsmc_plan_{solver.key}_{op.order}"
    llvm.add_symbol(symbol, solver.prepared(op.order).address)
    llvm.add_symbol("igsmc_integrate", integrator().address)
    plan = _address_of(symbol)
    integrate = numba.types.ExternalFunction("igsmc_integrate", SIGNATURE)
    n_inputs, n_states, n_blocks = solver.n_inputs, solver.n_states, solver.n_blocks(op.order)
    n_times, numbers = core_shape[0], solver.block_numbers(op.order).ravel()

    @numba.njit
    def solve(inputs: np.ndarray) -> np.ndarray:
        if inputs.shape[-1] != n_inputs:
            raise ValueError("The ODE's y0 or theta has the wrong length.")
        n_rows = inputs.size // n_inputs
        rows = inputs.flatten()
        blocks = np.empty((n_rows * n_times, n_blocks, n_states))
        counts = np.empty(2 * n_rows, np.int64)
        status = np.int64(counts.ctypes.data)
        source, target = np.int64(rows.ctypes.data), np.int64(blocks.ctypes.data)
        integrate(plan(), n_rows, source, target, status, status + 8 * n_rows)
        if n_rows:  # mentioned after the call, so that Numba does not free them before it
            rows[0] = counts[0]
        out = np.empty((n_rows * n_times, n_states, len(numbers)))
        for row in range(n_rows * n_times):
            for state in range(n_states):
                for k in range(len(numbers)):
                    out[row, state, k] = blocks[row, numbers[k], state]
        return out.reshape(inputs.shape[:-1] + core_shape)

    return solve, f"{symbol}_{_CACHE_VERSION}"
