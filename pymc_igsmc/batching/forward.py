"""Forward derivatives of a graph, as the gradient of its gradient, which is linear."""

from collections.abc import Sequence

import pytensor
from pytensor.graph.basic import Variable


def _pull_back(
    outputs: Sequence[Variable], inputs: Sequence[Variable], cotangents: Sequence[Variable]
) -> list[Variable]:
    # A known gradient replaces whatever flows into its variable, so an output that another is
    # computed from would cut that one off. PyTensor's own pushforward loses terms in that way.
    known = {output.copy(): x for output, x in zip(outputs, cotangents, strict=True)}
    return pytensor.grad(None, list(inputs), known_grads=known, disconnected_inputs="ignore")


def pushforward(
    outputs: Sequence[Variable], inputs: Sequence[Variable], tangents: Sequence[Variable]
) -> list[Variable]:
    if not outputs:
        return []
    cotangents = [output.zeros_like(dtype="float64") for output in outputs]
    return _pull_back(_pull_back(outputs, inputs, cotangents), cotangents, tangents)
