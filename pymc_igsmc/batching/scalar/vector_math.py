"""LLVM code for arithmetic on all lanes at once.

The C library's ``exp`` and ``log`` take one number at a time, so they are written out here.
"""

import math
import struct
from collections.abc import Callable
from typing import Any

from llvmlite import ir

LANES = 16

DOUBLE = ir.DoubleType()
INTEGER = ir.IntType(64)
DOUBLES = ir.VectorType(DOUBLE, LANES)
INTEGERS = ir.VectorType(INTEGER, LANES)

# ln 2 in two parts, so that its product with any exponent is exact in the first.
_LN2_HIGH = float.fromhex("0x1.62e42feep-1")
_LN2_LOW = 1.9082149292705877e-10
_SMALLEST_NORMAL = 2.0**-1022


class _Splat(ir.Value):
    """A constant in every lane. Written out lane by lane, these take most of the set-up time."""

    def __init__(self, kind: ir.VectorType, literal: object) -> None:
        self.type, self._reference = kind, f"splat ({kind.element} {literal})"

    def get_reference(self) -> str:
        return self._reference

    def __str__(self) -> str:
        return f"{self.type} {self._reference}"


def doubles(value: Any) -> ir.Value:
    if isinstance(value, ir.Value):
        return value
    return _Splat(DOUBLES, f"0x{struct.pack('>d', value).hex()}")


def integers(value: int) -> ir.Value:
    return _Splat(INTEGERS, value)


def splat(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    first = builder.insert_element(DOUBLES(None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def declare(module: ir.Module, name: str, kind: ir.Type, n_args: int) -> ir.Function:
    if name not in module.globals:
        ir.Function(module, ir.FunctionType(kind, [kind] * n_args), name)
    return module.globals[name]


def intrinsic(builder: ir.IRBuilder, name: str, *args: Any) -> ir.Value:
    function = declare(builder.module, f"llvm.{name}.v{LANES}f64", DOUBLES, len(args))
    return builder.call(function, [doubles(arg) for arg in args])


def lane_by_lane(
    builder: ir.IRBuilder, function: Callable[..., ir.Value], *args: ir.Value
) -> ir.Value:
    result = DOUBLES(None)
    for lane in map(ir.IntType(32), range(LANES)):
        value = function(*(builder.extract_element(arg, lane) for arg in args))
        result = builder.insert_element(result, value, lane)
    return result


def _where(b: ir.IRBuilder, x: Any, test: str, bound: float, then: Any, other: Any) -> ir.Value:
    return b.select(b.fcmp_ordered(test, x, doubles(bound)), doubles(then), doubles(other))


def _polynomial(b: ir.IRBuilder, x: ir.Value, coefficients: list[float]) -> ir.Value:
    """Estrin's scheme, whose short chains of dependence suit a lone call."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        odd_one = terms[-1:] if len(terms) % 2 else []
        terms = [intrinsic(b, "fmuladd", high, x, low) for low, high in pairs] + odd_one
        x = b.fmul(x, x)
    return terms[0]


def _exp(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
    x = _where(b, x, "<", -746.0, -746.0, _where(b, x, ">", 710.0, 710.0, x))
    # Adding 1.5 * 2**52 rounds to an integer, and leaves that integer in the low bits.
    rounder = doubles(1.5 * 2.0**52)
    shifted = intrinsic(b, "fmuladd", x, 1 / math.log(2), rounder)
    k = b.fsub(shifted, rounder)
    r = intrinsic(b, "fmuladd", k, -_LN2_LOW, intrinsic(b, "fmuladd", k, -_LN2_HIGH, x))
    result = _polynomial(b, r, [1 / math.factorial(n) for n in range(14)])
    exponent = b.sub(b.bitcast(shifted, INTEGERS), b.bitcast(rounder, INTEGERS))
    half = b.ashr(exponent, integers(1))  # two factors reach subnormals and infinity
    for part in (half, b.sub(exponent, half)):
        power = b.shl(b.add(part, integers(1023)), integers(52))
        result = b.fmul(result, b.bitcast(power, DOUBLES))
    return result


def _log(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
    normal = _where(b, x, "<", _SMALLEST_NORMAL, b.fmul(x, doubles(2.0**54)), x)
    bits = b.bitcast(normal, INTEGERS)
    # Split into 2**k * m with m between sqrt(1/2) and sqrt(2); then log m = 2 artanh(s).
    exponent = b.ashr(b.sub(bits, b.bitcast(doubles(math.sqrt(0.5)), INTEGERS)), integers(52))
    m = b.bitcast(b.sub(bits, b.shl(exponent, integers(52))), DOUBLES)
    k = b.fsub(b.sitofp(exponent, DOUBLES), _where(b, x, "<", _SMALLEST_NORMAL, 54.0, 0.0))
    s = b.fdiv(b.fsub(m, doubles(1)), b.fadd(m, doubles(1)))
    series = _polynomial(b, b.fmul(s, s), [2 / (2 * n + 1) for n in range(10)])
    small = intrinsic(b, "fmuladd", s, series, b.fmul(k, doubles(_LN2_LOW)))
    result = _where(b, x, "==", math.inf, x, intrinsic(b, "fmuladd", k, _LN2_HIGH, small))
    return _where(b, x, ">", 0.0, result, _where(b, x, "==", 0.0, -math.inf, math.nan))


def transcendental(builder: ir.IRBuilder, name: str, x: ir.Value) -> ir.Value:
    """Call ``exp`` or ``log``, defining it in the module on first use."""
    function = declare(builder.module, f"lanes_{name}", DOUBLES, 1)
    if function.is_declaration:
        function.linkage = "internal"
        body = ir.IRBuilder(function.append_basic_block())
        body.ret({"exp": _exp, "log": _log}[name](body, function.args[0]))
    return builder.call(function, [x])


def power(b: ir.IRBuilder, x: ir.Value, y: ir.Value, log_abs_x: ir.Value) -> ir.Value:
    result = transcendental(b, "exp", b.fmul(y, log_abs_x))
    half = b.fmul(y, doubles(0.5))
    parity = b.fsub(half, intrinsic(b, "floor", half))
    odd = _where(b, parity, "==", 0.5, b.fneg(result), math.nan)
    result = _where(b, x, "<", 0.0, _where(b, parity, "==", 0.0, result, odd), result)
    return _where(b, y, "==", 0.0, 1.0, result)


def next_lower_power(b: ir.IRBuilder, x: ir.Value, y: ir.Value, higher: ir.Value) -> ir.Value:
    """``x**y`` from ``x**(y + 1)``."""
    at_zero = _where(b, y, ">", 0.0, 0.0, _where(b, y, "==", 0.0, 1.0, math.inf))
    return _where(b, x, "==", 0.0, at_zero, b.fdiv(higher, x))


def unless_negative(b: ir.IRBuilder, x: ir.Value, value: ir.Value) -> ir.Value:
    return _where(b, x, "<", 0.0, math.nan, value)
