"""Comparing what was traced from a function with that function on plain numbers.

NumPy takes a symbol for one opaque object, so some of its functions run and compute something else.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_igsmc.batching.scalar.expressions import Expressions
from pymc_igsmc.ode.equations.inputs import Inputs, shape_of
from pymc_igsmc.ode.equations.numeric import evaluate
from pymc_igsmc.ode.equations.tracing import Tracer

_N_POINTS = 3
_TOLERANCE = 1e-5  # PyTensor keeps some constants in single precision
_BLIND_TO_SHAPE = (
    *("dot", "vdot", "inner", "matmul", "tensordot", "einsum", "kron", "cross"),
    *("convolve", "average", "median", "cumprod", "max", "min"),
    *("amax", "amin", "argmax", "argmin", "sort", "roll", "norm", "size", "ndim"),
    *("diag", "trace", "tile", "repeat", "append", "hstack", "any", "all", "isscalar"),
)
_RANDOM = ("random", "rng", "normal", "rand", "randn", "uniform")


def first_mismatch(
    inputs: Inputs,
    traced: Sequence[int],
    on_numbers: Callable[[np.ndarray, float, np.ndarray], list[Any]],
    span: tuple[float, float],
) -> tuple[int, str, str] | None:
    """The place of an output that differs, with its traced value and the function's own.

    A function that does not work on numbers has nothing to differ from.
    """
    rng = np.random.default_rng(0)
    for _ in range(_N_POINTS):
        y, p = (rng.lognormal(-0.3, 0.5, x.type.shape) for x in (inputs.y, inputs.p))
        t = rng.uniform(*span)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                stand_ins = _stand_ins(list(inputs.captured), rng)
                parameters = np.concatenate([[t], p, np.zeros(inputs.n_parameters - len(p))])
                for variable, labels in inputs.captured.items():
                    places = [inputs.e.operations[i].data[0] for i in labels.expressions.flat]
                    parameters[places] = _numbers([variable], stand_ins)
                ours, sizes = evaluate(inputs.e, traced, {"state": y, "parameter": parameters})
                # Python and NumPy disagree on sums and negations of truth values. Either will do.
                theirs = _numbers(on_numbers(y, np.float64(t), p), stand_ins)
                if _differing(ours, theirs, sizes).any():
                    theirs = _numbers(on_numbers(y, float(t), p), stand_ins)
                wrong = _differing(ours, theirs, sizes)
        except Exception:
            continue
        if len(ours) != len(theirs):
            return 0, f"{len(ours)} values", f"{len(theirs)} values"
        if wrong.any():
            index = int(wrong.argmax())
            return index, f"{ours[index]:.6g}", f"{theirs[index]:.6g}"
    return None


def _differing(ours: np.ndarray, theirs: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    if len(ours) != len(theirs):
        return np.ones(1, dtype=bool)
    return np.abs(ours - theirs) > _TOLERANCE * (sizes + np.abs(theirs)) + 1e-12


def _stand_ins(variables: list[Variable], rng: np.random.Generator) -> dict[Variable, Any]:
    """A value for each datum, random variable and input that the variables are computed from."""
    found = {}
    for x in ancestors(variables):
        if isinstance(x, Constant) or not hasattr(x.type, "dtype"):
            continue
        if isinstance(x, SharedVariable):
            found[x] = x.get_value()
        elif x.owner is None or any(isinstance(i.type, RandomType) for i in x.owner.inputs):
            found[x] = rng.uniform(0.3, 0.9, shape_of(x)).astype(x.dtype)
    return found


def _numbers(parts: Sequence[Any], stand_ins: dict[Variable, Any]) -> np.ndarray:
    e = Expressions()
    symbolic = [part for part in parts if isinstance(part, Variable)]
    traced = iter(Tracer(e).trace(symbolic, stand_ins))
    found = [
        evaluate(e, next(traced).ravel().tolist(), {})[0]
        if isinstance(part, Variable)
        else np.asarray(part, dtype=float).ravel()
        for part in parts
    ]
    return np.concatenate(found)


def likely_cause(func: Callable[..., Any]) -> str:
    names = getattr(getattr(func, "__code__", None), "co_names", ())
    if used := [name for name in names if name in _BLIND_TO_SHAPE]:
        return (
            f"If its {' or '.join(used)} is NumPy's, that takes a symbolic vector for a single "
            "number. Use the function from pytensor.tensor, or `@` for a product."
        )
    if any(name in _RANDOM for name in names):
        return "It seems to draw random numbers, which would be drawn once and for all."
    return (
        "It is traced once, so it must not keep state or draw random numbers. Replace NumPy's "
        "functions on y, t and p, such as np.inner, with those of pytensor.tensor."
    )
