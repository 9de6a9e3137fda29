"""The integrator's three C functions, each compiled when first needed and kept on disk by Numba."""

import zlib
from functools import cache
from pathlib import Path
from typing import Any

import numba

from pymc_igsmc.ode.integration.agenda import attend
from pymc_igsmc.ode.integration.integrator import integrate
from pymc_igsmc.ode.integration.lanes import lane_at, lanes_at, plan_at
from pymc_igsmc.ode.integration.roots import watch
from pymc_igsmc.scalar import vector_math
from pymc_igsmc.scalar.caching import cached

SIGNATURE = numba.void(*[numba.int64] * 7)
_HOOK = numba.int64(*[numba.int64] * 3)


@cache
def _version() -> int:
    """Numba only notices changes to this file, but does tell closures apart by what they hold."""
    files = [*sorted(Path(__file__).parent.glob("*.py")), Path(vector_math.__file__)]
    return zlib.crc32(b"".join(file.read_bytes() for file in files))


@cache
def integrator() -> Any:
    """`integrator.integrate`."""
    version = _version()

    def entry(
        plan: int, n_rows: int, n_times: int, inputs: int, out: int, status: int, tries: int
    ) -> None:
        if version >= 0:
            integrate(plan, n_rows, n_times, inputs, out, status, tries)

    return cached(numba.cfunc, SIGNATURE, error_model="numpy")(entry)


@cache
def attendant() -> Any:
    """`agenda.attend`."""
    version = _version()

    def entry(plan: int, lane: int, _: int) -> int:
        return attend(plan_at(plan), lane_at(lane)) if version >= 0 else 0

    return cached(numba.cfunc, _HOOK, error_model="numpy")(entry)


@cache
def watcher() -> Any:
    """`roots.watch`."""
    version = _version()

    def entry(plan: int, workspace: int, accepted: int) -> int:
        return watch(plan_at(plan), lanes_at(workspace), accepted) if version >= 0 else 0

    return cached(numba.cfunc, _HOOK, error_model="numpy")(entry)
