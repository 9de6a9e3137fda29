"""PyTensor's rewrites, applied to a copy of a graph."""

from collections.abc import Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.type_other import NoneTypeT

from pymc_igsmc.batching import structure
from pymc_igsmc.internals import LOWER_NAMED_DIMENSIONS

_IN_RANGE = CheckAndRaise(IndexError, "index out of range")


def copied(outputs: Sequence[Variable]) -> FunctionGraph:
    """A copy that shares the inputs and the constants."""
    return FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False, copy_orphans=False)


def rewrite(graph: FunctionGraph, *names: str) -> FunctionGraph:
    """Apply these rewrites, after turning the ops of named dimensions into plain ones."""
    # Asking for a name claims it, and importing pymc.dims would then fail to register it.
    lower = [LOWER_NAMED_DIMENSIONS] if LOWER_NAMED_DIMENSIONS in optdb else []
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        optdb.query(RewriteDatabaseQuery(include=[*names, *lower])).rewrite(graph)
    return graph


def with_checked_indices(outputs: Sequence[Variable]) -> list[Variable]:
    """A copy that raises IndexError where Numba's code would reach beyond an array's memory."""
    graph = copied(outputs)
    for node in graph.toposort():
        if not isinstance(node.op, structure.READS + structure.WRITES):
            continue
        axis = 0
        for index in structure.index_of(node, node.inputs):
            dtype = getattr(index, "dtype", "")
            if dtype.startswith(("int", "uint")) and index in node.inputs[1:]:
                length, given = node.inputs[0].shape[axis], pt.as_tensor(index)
                checked = _IN_RANGE(given, pt.all((given >= -length) & (given < length)))
                is_tensor = isinstance(index, pt.TensorVariable)
                checked = checked if is_tensor else pt.scalar_from_tensor(checked)
                place = len(node.inputs) - 1 - node.inputs[::-1].index(index)
                graph.change_node_input(node, place, checked, import_missing=True)
            is_new_axis = index is None or isinstance(getattr(index, "type", None), NoneTypeT)
            axis += index.ndim if dtype == "bool" else not is_new_axis
    return list(graph.outputs)
