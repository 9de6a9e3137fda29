"""Telling whether a model's density is still the one that was compiled, or checkpointed."""

import hashlib
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from pytensor.compile.ops import FromFunctionOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import graph_inputs, io_toposort
from pytensor.tensor.random.type import RandomType
from scipy import sparse

from pymc_igsmc.internals import CustomDistRV

_LIBRARIES = ("pymc", "pymc_igsmc", "pytensor")


def digest(values: Any) -> str:
    array = np.asarray(values.toarray() if hasattr(values, "toarray") else values, dtype=float)
    return hashlib.sha256(repr(array.shape).encode() + array.tobytes()).hexdigest()


def runs_users_code(op: Op) -> bool:
    """Such an op may read anything, a global variable or a file, that no graph shows."""
    op = getattr(op, "core_op", getattr(op, "scalar_op", op))
    if isinstance(op, FromFunctionOp | CustomDistRV) or type(op).__name__ == "DifferentialEquation":
        return True
    return not isinstance(op, HasInnerGraph) and type(op).__module__.split(".")[0] not in _LIBRARIES


def graph_key(outputs: Sequence[Variable], inputs: Sequence[Variable] = ()) -> Hashable:
    """Equal for graphs that compute the same from the same data, within a process.

    It equals no other if the graph runs a user's code.
    """
    numbers: dict[Variable, int] = {x: i for i, x in enumerate(inputs)}
    parts: list[Hashable] = []
    for root in graph_inputs(outputs):
        if root not in numbers:
            numbers[root] = len(numbers)
            parts.append((root.type, _contents(root)))
    for node in io_toposort([], outputs):
        op: Any = node.op
        if runs_users_code(op):
            return object()
        if isinstance(op, HasInnerGraph):  # made anew whenever PyMC builds a density
            op = graph_key(op.inner_outputs, op.inner_inputs), getattr(op, "info", None)
        parts.append((op, *(numbers[x] for x in node.inputs)))
        numbers.update((x, len(numbers)) for x in node.outputs)
    return (*parts, *(numbers[x] for x in outputs))


def _data(root: Variable) -> Any:
    if isinstance(root, SharedVariable) and not isinstance(root.type, RandomType):
        return root.get_value(borrow=True)
    return root.data if isinstance(root, Constant) else None


def _contents(root: Variable) -> Hashable:
    data = _data(root)
    if sparse.issparse(data):
        entries = sparse.coo_array(data)
        return data.shape, *map(digest, (entries.row, entries.col, entries.data))
    if isinstance(data, np.ndarray | np.generic):
        return data.shape, hashlib.sha256(data.tobytes()).digest()
    return (root.name, repr(data)) if not isinstance(root.type, RandomType) else None


def ingredients(outputs: Sequence[Variable]) -> str:
    """A digest of which ops and numbers a graph holds, but not of how they are put together.

    So it is the same in every process. Numbers count to single precision, since what a script
    computes may be rounded differently on another processor.
    """
    return hashlib.sha256("".join(sorted(set(_ingredients(outputs)))).encode()).hexdigest()


def _ingredients(outputs: Sequence[Variable]) -> Iterator[str]:
    for data in map(_data, graph_inputs(outputs)):
        data = data.tocoo().data if sparse.issparse(data) else data
        if isinstance(data, np.ndarray | np.generic):
            with np.errstate(all="ignore"):
                yield digest(np.ravel(data).real.astype(np.float32))
    for node in io_toposort([], outputs):
        if isinstance(node.op, HasInnerGraph):
            yield from _ingredients(node.op.inner_outputs)
        else:
            yield type(getattr(node.op, "scalar_op", node.op)).__name__
