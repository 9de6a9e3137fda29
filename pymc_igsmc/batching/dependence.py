"""Which elements of an expression some inputs can move, read off the graph."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import io_toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_igsmc.batching import structure
from pymc_igsmc.batching.program import Value, is_uniform, unbatched


def moving_elements(
    output: Variable, inputs: Sequence[Variable], values: Mapping[Variable, Value]
) -> np.ndarray:
    """A mask that may mark too many, but never too few. ``values`` are those of a recording."""
    masks = {x: np.ones(values[x].shape, bool) for x in inputs}
    for node in io_toposort([], [output]):
        if any(x in masks for x in node.inputs):
            found = _through(node, masks, values) or [np.array(True)] * len(node.outputs)
            for x, mask in zip(node.outputs, found, strict=True):
                if x not in values:
                    masks[x] = np.array(True)
                elif not values[x].constant:
                    masks[x] = np.broadcast_to(mask, values[x].shape)
    return masks.get(output, np.zeros(values[output].shape, bool))


def _through(
    node: Apply, masks: Mapping[Variable, np.ndarray], values: Mapping[Variable, Value]
) -> list[np.ndarray] | None:
    if not all(x in values for x in node.inputs):
        return None
    given: list[Any] = [masks.get(x, np.zeros(values[x].shape, bool)) for x in node.inputs]
    if isinstance(node.op, Elemwise):
        return [reduce(np.logical_or, given)] * len(node.outputs)
    if (moved := structure.moved_inputs(node)) is None:
        return None
    for i, x in enumerate(node.inputs):
        if i not in moved:
            if not is_uniform(values[x]):
                return None
            given[i] = structure.as_declared(x, unbatched(values[x]))
    if not structure.adds(node):
        return structure.move(node, given)
    into, origin = structure.targets(node, given)
    result = given[0].flatten()
    np.logical_or.at(result, into, given[1].ravel()[origin])
    return [result.reshape(given[0].shape)]
