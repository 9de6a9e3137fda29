"""Scalar expressions as a list of instructions, and the one small interpreter that runs them all.

It takes the particles a tile at a time, so that their numbers stay in the processor's cache. A
tape needs no compilation of its own, pickles as two arrays, and runs without Python's lock.
"""

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir

from pymc_igsmc.batching.scalar import native
from pymc_igsmc.batching.scalar import vector_math as vm
from pymc_igsmc.batching.scalar.expressions import Expressions

_WIDE_TILE, _NARROW_TILE = 4 * vm.LANES, vm.LANES
_NUMBERS_IN_CACHE = 64_000
# By name, the number of arguments and the rough cost in nanoseconds a particle.
_COMPUTED = (
    dict.fromkeys(("neg", "abs"), (1, 0.2))
    | dict.fromkeys(("add", "sub", "mul", "lt", "le", "eq", "ne"), (2, 0.2))
    | {"fma": (3, 0.2), "select": (3, 0.2), "div": (2, 0.4)}
    | {"sqrt": (1, 0.7), "exp": (1, 1.0), "log": (1, 1.5)}
)
_COSTS = {"constant": 0.1, "load": 0.6, "store": 0.6} | {k: x[1] for k, x in _COMPUTED.items()}
_CODES = {name: code for code, name in enumerate(_COSTS)}
_FIELD = ir.IntType(32)
_N_FIELDS = 5  # the code, the register of the result, and three arguments

# One row of one of the arrays that a tape is run on.
Place = tuple[int, int]


class Tape:
    """Computes ``stores``, given where the expressions in ``loads`` are to be read from."""

    def __init__(self, e: Expressions, loads: dict[int, Place], stores: dict[Place, int]) -> None:
        order = sorted(e.needed(stores.values(), known=loads))
        last_use = {arg: i for i in order for arg in e.operations[i].args}
        last_use |= dict.fromkeys(stores.values(), -1)
        registers: dict[int, int] = {}
        free: list[int] = []
        constants: list[Any] = []
        code: list[tuple[int, ...]] = []
        self._n_registers = 0

        for i in sorted(last_use):
            name, args, data = ("load", (), None) if i in loads else e.operations[i]
            fields = loads[i] if i in loads else [registers[arg] for arg in args]
            if name == "constant":
                fields = [len(constants)]
                constants.append(data)
            free += [registers[arg] for arg in set(args) if last_use[arg] == i]
            if not free:
                free.append(self._n_registers)
                self._n_registers += 1
            registers[i] = free.pop()
            code.append((_CODES[name], registers[i], *fields, 0, 0)[:_N_FIELDS])
        code += [(_CODES["store"], registers[i], *place, 0) for place, i in stores.items()]

        self._code = np.array(code, np.int32).reshape(-1, _N_FIELDS)
        self._constants = np.array(constants, float)
        fits = self._n_registers * _WIDE_TILE <= _NUMBERS_IN_CACHE
        self._tile = _WIDE_TILE if fits else _NARROW_TILE
        _interpreter(self._tile)  # compiled here, and not again in every forked worker
        self.cost = float(np.array(list(_COSTS.values()))[self._code[:, 0]].sum())

    def run(self, arrays: Sequence[np.ndarray], n: int) -> None:
        """The arrays are float64, of shape (rows, n), with any strides."""
        if not n or not len(self._code):
            return
        table = np.array([(x.ctypes.data, *x.strides) for x in arrays], np.int64)
        memory = np.empty((self._n_registers + 1) * self._tile)
        registers = -(-memory.ctypes.data // 64) * 64
        addresses = [x.ctypes.data for x in (self._code, self._constants, table)]
        _interpreter(self._tile)(*addresses, registers, self._code.size, n)


@cache
def _interpreter(tile: int) -> Any:
    pointers = [kind.as_pointer() for kind in (_FIELD, vm.DOUBLE, vm.INTEGER, vm.DOUBLE)]
    b = native.begin(*pointers, vm.INTEGER, vm.INTEGER)
    code, constants, table, registers, length, n = b.function.args

    def times(x: ir.Value, factor: int) -> ir.Value:
        return b.mul(x, vm.INTEGER(factor))

    def parts(register: ir.Value) -> list[ir.Value]:
        first = b.bitcast(b.gep(registers, [times(register, tile)]), vm.DOUBLES.as_pointer())
        return [b.gep(first, [vm.INTEGER(k)]) for k in range(tile // vm.LANES)]

    def transfer(register: ir.Value, array: ir.Value, row: ir.Value, inwards: bool) -> None:
        entry = b.gep(table, [times(array, 3)])
        base, row_stride, stride = (b.load(b.gep(entry, [vm.INTEGER(k)])) for k in range(3))
        first = b.add(base, b.add(b.mul(row, row_stride), b.mul(start, stride)))

        def copy(inner: ir.Value, address: ir.Value) -> None:
            outer = b.inttoptr(address, inner.type)
            source, destination = (outer, inner) if inwards else (inner, outer)
            b.store(b.load(source, align=8), destination, align=8)

        is_dense = b.icmp_signed("==", stride, vm.INTEGER(8))
        with b.if_else(b.and_(is_dense, is_whole)) as (in_one_piece, scattered):
            with in_one_piece:
                for k, part in enumerate(parts(register)):
                    copy(part, b.add(first, vm.INTEGER(8 * vm.LANES * k)))
            with scattered, native.repeat(b, count) as lane:
                inner = b.gep(registers, [b.add(times(register, tile), lane)])
                copy(inner, b.add(first, b.mul(lane, stride)))

    def execute(name: str, result: ir.Value, *fields: ir.Value) -> None:
        if name in ("load", "store"):
            transfer(result, fields[0], fields[1], name == "load")
        elif name == "constant":
            value = vm.splat(b, b.load(b.gep(constants, [fields[0]])))
            for part in parts(result):
                b.store(value, part, align=8)
        else:
            operands = map(parts, fields[: _COMPUTED[name][0]])
            for part, *sources in zip(parts(result), *operands, strict=True):
                args = [b.load(source, align=8) for source in sources]
                b.store(native.operation(b, name, *args), part, align=8)

    with native.repeat(b, n, tile) as start:
        is_whole = b.icmp_signed(">=", b.sub(n, start), vm.INTEGER(tile))
        count = b.select(is_whole, vm.INTEGER(tile), b.sub(n, start))
        with native.repeat(b, length, _N_FIELDS) as at:
            places = [b.gep(code, [b.add(at, vm.INTEGER(k))]) for k in range(_N_FIELDS)]
            kind, *fields = (b.zext(b.load(place), vm.INTEGER) for place in places)
            done = b.append_basic_block()
            switch = b.switch(kind, done)
            for name, number in _CODES.items():
                b.position_at_end(b.append_basic_block())
                switch.add_case(vm.INTEGER(number), b.block)
                execute(name, *fields)
                b.branch(done)
            b.position_at_end(done)
    kinds = [ctypes.c_void_p] * 4 + [ctypes.c_int64] * 2
    return ctypes.CFUNCTYPE(None, *kinds)(native.finish(b))
