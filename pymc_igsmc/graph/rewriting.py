"""PyTensor's rewrites, applied to a copy of a graph."""

from collections.abc import Sequence

import numpy as np
import pytensor
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

from pymc_igsmc.internals import LOWER_NAMED_DIMENSIONS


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
