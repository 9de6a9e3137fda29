"""The PyTensor op behind ``ODE``: one order of derivative of the solution, for any batch."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node

from pymc_igsmc.ode.solver import Solver


def warn_of_moving_switch(solver: Solver) -> None:
    moved = {1 + direction - solver.n_states for direction in solver.directions}
    switching = sorted(moved & solver.equations.switching_parameters)
    if switching:
        warnings.warn(
            f"The right-hand side switches at a time that depends on p[{switching[0] - 1}]. If it "
            "jumps there, the sensitivities miss the effect of moving the jump. Smooth the switch "
            "with pt.sigmoid, or sample with MMALAKernel, which stays exact with rough gradients.",
            stacklevel=3,
        )


class Solve(Op):
    """Inputs (..., n_inputs) to the derivative (..., n_times, n_states, n_directions, ...)."""

    __props__ = ("solver", "order")

    def __init__(self, solver: Solver, order: int = 0) -> None:
        self.solver = solver
        self.order = order

    def __str__(self) -> str:
        return f"ODE{{order={self.order}}}"

    @property
    def core_shape(self) -> tuple[int, ...]:
        solver = self.solver
        return solver.schedule.n_times, solver.n_states, *[len(solver.directions)] * self.order

    def make_node(self, inputs: Variable) -> Apply:
        inputs = pt.as_tensor_variable(inputs).astype("float64")
        shape = (*inputs.type.shape[:-1], *self.core_shape)
        return Apply(self, [inputs], [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Sequence[list]) -> None:
        (values,) = inputs
        result = self.solver.solve(values.reshape(-1, values.shape[-1]), self.order)
        derivative = self.solver.derivative(result.blocks, self.order)
        outputs[0][0] = np.ascontiguousarray(derivative).reshape(
            values.shape[:-1] + self.core_shape
        )

    def infer_shape(self, *args: Any) -> list[tuple]:
        input_shapes = args[-1]  # PyTensor 2 and 3 pass different arguments before these
        return [(*input_shapes[0][:-1], *self.core_shape)]

    def _next_order(self, inputs: Variable) -> Variable:
        if self.solver.sensitivity_rtol <= self.solver.rtol:  # else rough ones were asked for
            warn_of_moving_switch(self.solver)
        return Solve(self.solver, self.order + 1)(inputs)

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list[Variable]:
        (x,), directions = inputs, list(self.solver.directions)
        if not directions:
            return [x.zeros_like()]
        core_axes = tuple(range(x.ndim - 1, outputs[0].ndim))
        pulled = (self._next_order(x) * pt.shape_padright(cotangents[0])).sum(core_axes)
        if len(directions) == self.solver.n_inputs:
            return [pulled]
        return [x.zeros_like()[..., directions].inc(pulled)]

    def pushforward(self, inputs: Sequence, outputs: Any, tangents: Sequence) -> list[Any]:
        (x,), (tangent,) = inputs, tangents
        if not isinstance(tangent, pt.TensorVariable):
            return [tangent]
        core_axes = tuple(range(x.ndim - 1, x.ndim - 1 + len(self.core_shape)))
        along = pt.expand_dims(tangent[..., np.array(self.solver.directions, dtype=int)], core_axes)
        return [(self._next_order(x) * along).sum(-1)]

    if not hasattr(Op, "pullback"):  # their names in PyTensor 2
        L_op = pullback

        def R_op(self, inputs: Sequence, eval_points: Sequence) -> list[Any]:
            return self.pushforward(inputs, None, eval_points)


@_vectorize_node.register(Solve)
def _vectorize(op: Solve, node: Apply, inputs: Variable) -> Apply:
    return op.make_node(inputs)
