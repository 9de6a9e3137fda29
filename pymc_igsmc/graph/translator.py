"""Record a graph that is written for one point as a program for a batch of points."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import ScalarOp
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from pymc_igsmc.graph import structure
from pymc_igsmc.graph.array_ops import ARRAY_OPS
from pymc_igsmc.graph.contraction import record_contraction
from pymc_igsmc.graph.elementwise import cast, elementwise, reduction
from pymc_igsmc.graph.one_by_one import PointFunctions, over_elements, over_points
from pymc_igsmc.graph.program import Recorder, Value, is_uniform, unbatched
from pymc_igsmc.graph.random_draws import draw
from pymc_igsmc.graph.rearrangement import rearrange, shuffle

Rule = Callable[[Recorder, Apply, list[Value]], list[Value]]
_MOST_UNROLLED = 200
_SHAPED_BY_VALUES = ("Nonzero", "Unique", "ARange", "Eye", "AllocEmpty")


class VaryingShape(Exception):
    """An array's shape depends on the point, as with a mask computed from parameters."""


class Translator:
    """``values`` says what the graph's inputs are, and ``aliases`` replaces parts of the graph.

    Shared variables count as constants with their current values.
    """

    def __init__(
        self,
        recorder: Recorder,
        values: Mapping[Variable, Value],
        functions: PointFunctions,
        rules: Mapping[type, Rule],
        aliases: Mapping[Variable, Variable] | None = None,
        randomness: Value | None = None,
    ) -> None:
        self.recorder = recorder
        self._given = dict(values)
        self._values = dict(values)
        self._functions = functions
        self._rules = rules
        self._aliases = aliases or {}
        self._randomness = randomness

    def __call__(self, outputs: Sequence[Variable]) -> list[Value]:
        try:
            return self._translate(outputs, self._values)
        except VaryingShape:
            if self._randomness is not None:
                raise NotImplementedError("Its shapes depend on random values.") from None
        variables, inputs = list(self._given), list(self._given.values())
        function = self._functions.for_graph(variables, outputs)
        return over_points(self.recorder, function, variables, inputs, len(outputs))

    def _translate(self, outputs: Sequence[Variable], values: dict[Variable, Value]) -> list[Value]:
        stack = list(reversed(outputs))
        while stack:
            variable = stack[-1]
            node, alias = variable.owner, self._aliases.get(variable)
            if variable in values:
                stack.pop()
            elif isinstance(variable.type, RandomType):
                values[variable] = self._root(variable)
            elif alias is not None:
                if alias in values:
                    values[variable] = values[alias]
                else:
                    stack.append(alias)
            elif node is None:
                values[variable] = self._root(variable)
            elif missing := [x for x in reversed(node.inputs) if x not in values]:
                stack.extend(missing)
            else:
                results = self._node(node, [values[x] for x in node.inputs])
                for output, result in zip(node.outputs, results, strict=True):
                    if output not in self._aliases:
                        values.setdefault(output, result)
        return [values[output] for output in outputs]

    def _root(self, variable: Variable) -> Value:
        if isinstance(variable.type, RandomType) and self._randomness is not None:
            return self._randomness
        if isinstance(variable, Constant):
            return self.recorder.constant(variable.data)
        if isinstance(variable, SharedVariable) and not isinstance(variable.type, RandomType):
            return self.recorder.constant(variable.get_value())
        raise ValueError(f"The graph needs a value for {variable}, which is not a model variable.")

    def _node(self, node: Apply, inputs: list[Value]) -> list[Value]:
        results = self._batched(node, inputs)
        if results is not None:
            return results
        if not all(map(is_uniform, inputs)):
            if _has_varying_shape(node, inputs):
                raise VaryingShape
            if isinstance(node.op, Elemwise):
                function = self._functions.for_elements(node)
                return over_elements(self.recorder, function, node, inputs)
        function = self._functions.for_node(node)
        return over_points(self.recorder, function, node.inputs, inputs, len(node.outputs))

    def _batched(self, node: Apply, inputs: list[Value]) -> list[Value] | None:
        op, recorder = node.op, self.recorder
        name = type(op).__name__
        for kind, rule in self._rules.items():
            if isinstance(op, kind):
                return rule(recorder, node, inputs)
        if isinstance(op, Elemwise | ScalarOp):
            return _listed(elementwise(recorder, node, inputs))
        if isinstance(op, CAReduce):
            return _listed(reduction(recorder, node, inputs[0]))
        if isinstance(op, Shape | Shape_i) and isinstance(inputs[0].example, np.ndarray):
            shape = np.array(inputs[0].shape, dtype=np.int64)
            return [recorder.constant(shape if isinstance(op, Shape) else shape[op.i])]
        if isinstance(op, CheckAndRaise):
            return [self._check(node, *inputs)]
        if name in ("TensorFromXTensor", "XTensorFromTensor", "Rename"):
            return inputs
        if (moved := structure.moved_inputs(node)) is not None:
            return rearrange(recorder, node, inputs, moved)
        if isinstance(op.core_op if isinstance(op, Blockwise) else op, Dot):
            return [self._product(*inputs)]
        if name in ARRAY_OPS and (function := ARRAY_OPS[name](op, node.inputs[0].ndim)):
            arrays = [cast(recorder, recorder.dense(x), node.outputs[0].dtype) for x in inputs]
            return [recorder.apply(function, *arrays, key=op)]
        if isinstance(op, OpFromGraph):
            inner = dict(zip(op.inner_inputs, inputs, strict=True))
            return self._translate(op.inner_outputs, inner)
        if isinstance(op, RandomVariable):
            return draw(recorder, node, inputs)
        if type(op).__name__ == "IfElse":
            pairs = zip(inputs[1 : 1 + op.n_outs], inputs[1 + op.n_outs :], strict=True)
            return [self._select(inputs[0], *pair) for pair in pairs]
        if isinstance(op, Blockwise):
            return self._blockwise(node, inputs)
        return None

    def _select(self, condition: Value, a: Value, b: Value) -> Value:
        if is_uniform(condition):
            return a if unbatched(condition) else b
        if a.shape != b.shape:
            raise VaryingShape
        condition = shuffle(self.recorder, condition, ("x",) * len(a.shape))
        return self.recorder.apply(np.where, condition, a, b, shape=a.shape)

    def _check(self, node: Apply, x: Value, *conditions: Value) -> Value:
        """One particle's bad parameter must not stop the others, so nothing is raised for it."""
        fill = -np.inf if getattr(node.op, "can_be_replaced_by_ninf", False) else np.nan
        filler = self.recorder.constant(np.full((1,) * len(x.shape), fill))
        for condition in conditions:
            if is_uniform(condition) and not unbatched(condition) and np.isnan(fill):
                raise node.op.exc_type(node.op.msg)
            if x.example.dtype.kind == "f":
                x = self._select(condition, x, replace(filler, shape=x.shape))
        return x

    def _product(self, a: Value, b: Value) -> Value:
        recorder, lead = self.recorder, tuple(range(len(a.shape) - 2))
        k = len(lead)
        a, b = cast(recorder, a, float), cast(recorder, b, float)
        a = shuffle(recorder, a, (*lead, k, k + 1, "x"))
        b = shuffle(recorder, b, (*lead, "x", k, k + 1))
        return shuffle(recorder, record_contraction(recorder, a, b, (k + 1,)), (*lead, k, k + 2))

    def _blockwise(self, node: Apply, inputs: list[Value]) -> list[Value] | None:
        """The op's own leading axes become further batch axes of its core op."""
        op, recorder = node.op, self.recorder
        count = op.batch_ndim(node)
        entry = ARRAY_OPS.get(type(op.core_op).__name__)
        function = entry and entry(op.core_op, node.inputs[0].ndim - count)
        lead = np.broadcast_shapes(*(x.shape[:count] for x in inputs))
        if function is None:
            return (
                self._unrolled(node, inputs, lead) if 0 < np.prod(lead) <= _MOST_UNROLLED else None
            )
        rank = recorder.rank

        def blockwise(*arrays: np.ndarray) -> np.ndarray:
            behind = range(-rank - count, -rank)
            result = function(*(np.moveaxis(x, range(count), behind) for x in arrays))
            return np.moveaxis(result, behind, range(count))

        arrays = [cast(recorder, recorder.dense(x), node.outputs[0].dtype) for x in inputs]
        result = recorder.apply(blockwise, *arrays, key=op)
        return [replace(result, shape=lead + result.shape[count:])]

    def _unrolled(self, node: Apply, inputs: list[Value], lead: tuple[int, ...]) -> list[Value]:
        """Record the core op once for each block."""
        recorder, count = self.recorder, len(lead)
        blanks = [x.type.clone(shape=x.type.shape[count:])() for x in node.inputs]
        core = node.op.core_op.make_node(*blanks)

        def block(x: Value, at: tuple[int, ...]) -> Value:
            own = tuple(min(i, n - 1) for i, n in zip(at, x.example.shape, strict=False))
            return recorder.move(lambda v: v[own], x, key=("block", own), shape=x.shape[count:])

        def stack(*blocks: np.ndarray) -> np.ndarray:
            stacked = np.stack(np.broadcast_arrays(*blocks))
            return stacked.reshape(lead + stacked.shape[1:])

        results = [
            self._translate(
                core.outputs, {v: block(x, at) for v, x in zip(blanks, inputs, strict=True)}
            )
            for at in np.ndindex(lead)
        ]
        return [
            recorder.move(stack, *map(recorder.dense, blocks))
            for blocks in zip(*results, strict=True)
        ]


def _listed(value: Value | None) -> list[Value] | None:
    return None if value is None else [value]


def _has_varying_shape(node: Apply, inputs: list[Value]) -> bool:
    if type(node.op).__name__ in _SHAPED_BY_VALUES:
        return True
    moved = structure.moved_inputs(node)
    if moved is None or isinstance(node.op, structure.WRITES):
        return False
    if not isinstance(node.op, structure.READS):
        return True
    for index in structure.index_of(node, inputs):
        parts = (index.start, index.stop, index.step) if isinstance(index, slice) else (index,)
        varying = [part for part in parts if isinstance(part, Value) and not is_uniform(part)]
        if varying and (isinstance(index, slice) or varying[0].example.dtype.kind not in "iu"):
            return True
    return False
