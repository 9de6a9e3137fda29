"""The ops that only move numbers about: indexing, joining, reshaping.

Running one on arrays of integer labels shows where each element goes, which is all that the
batched evaluator and the tracer of right-hand sides need to know about it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, extra_ops, subtensor
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, SpecifyShape


def _subtensor_ops(*names: str) -> tuple[type, ...]:
    # PyTensor 3 dropped the classes whose names end in 1.
    return tuple(getattr(subtensor, name) for name in names if hasattr(subtensor, name))


READS = _subtensor_ops("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
WRITES = _subtensor_ops("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
IDENTITIES = (
    ViewOp,
    DeepCopyOp,
    CheckAndRaise,
    SpecifyShape,
    basic.TensorFromScalar,
    basic.ScalarFromTensor,
)
_OTHERS = (
    DimShuffle,
    JoinDims,
    SplitDims,
    Reshape,
    basic.Alloc,
    basic.Split,
    basic.ExtractDiag,
    extra_ops.Repeat,
)


def op_name(op: Any) -> str:
    """The name of an op's class if it is PyTensor's. A user's own may well be called Solve."""
    return type(op).__name__ if type(op).__module__.startswith("pytensor.") else ""


def moved_inputs(node: Apply) -> range | None:
    """Which inputs the op moves (the rest say how), or None if it is not a structural op."""
    if isinstance(node.op, basic.Join):
        return range(0 if hasattr(node.op, "axis") else 1, len(node.inputs))
    if isinstance(node.op, basic.MakeVector):
        return range(len(node.inputs))
    if isinstance(node.op, WRITES):
        return range(2)
    if isinstance(node.op, READS + IDENTITIES + _OTHERS):
        return range(1)
    return None


def adds(node: Apply) -> bool:
    """Whether this is ``x[index] += y``, the one structural op that labels cannot follow."""
    return not getattr(node.op, "set_instead_of_inc", True)


def index_of(node: Apply, inputs: Sequence[Any]) -> tuple:
    """The NumPy index of an indexing op, from the values of all its inputs."""
    rest = inputs[2:] if isinstance(node.op, WRITES) else inputs[1:]
    return subtensor.indices_from_subtensor(rest, getattr(node.op, "idx_list", None))


def targets(node: Apply, inputs: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """For ``x[index] += y``, the flat positions in x and in y of each addition."""
    x, y = inputs[:2]
    into = np.asarray(np.arange(x.size).reshape(x.shape)[index_of(node, inputs)])
    source = np.broadcast_to(np.arange(y.size).reshape(y.shape), into.shape).ravel()
    into = into.ravel()
    if getattr(node.op, "ignore_duplicates", False):
        into, last = np.unique(into[::-1], return_index=True)
        source = source[::-1][last]
    return into, source


def perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """Run the op's own Python implementation."""
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(inputs), storage)
    return [cell[0] for cell in storage]


def as_declared(variable: Variable, value: Any) -> Any:
    """Give a value the dtype and the container that ops expect for this variable."""
    return as_type(variable.type, value)


def as_type(kind: Any, value: Any) -> Any:
    dtype = getattr(kind, "dtype", None)
    if dtype is None or not isinstance(value, np.ndarray | np.generic):
        return value
    value = np.asarray(value, dtype=dtype)
    return value if hasattr(kind, "broadcastable") else value[()]


def move(node: Apply, inputs: Sequence[Any]) -> list[np.ndarray]:
    """Apply a structural op to arrays of any dtype."""
    op = node.op
    if isinstance(op, IDENTITIES):
        results = [inputs[0]]
    elif isinstance(op, basic.Join):
        axis, *parts = (op.axis, *inputs) if hasattr(op, "axis") else inputs
        results = [np.concatenate(parts, axis=int(axis))]
    elif isinstance(op, basic.MakeVector):
        results = [np.array(inputs)]
    elif isinstance(op, basic.Alloc):
        results = [np.broadcast_to(inputs[0], [int(n) for n in inputs[1:]])]
    elif isinstance(op, READS):
        results = [inputs[0][index_of(node, inputs)]]
    elif isinstance(op, WRITES):
        results = [np.array(inputs[0])]
        results[0][index_of(node, inputs)] = inputs[1]
    else:
        results = perform(node, inputs)
    return [np.asarray(result) for result in results]
