"""Recording expressions of a model's value variables as functions of positions."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial, reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_igsmc.batching.dependence import moving_elements
from pymc_igsmc.batching.one_by_one import PointFunctions
from pymc_igsmc.batching.program import Program, Recorder, Value
from pymc_igsmc.batching.translator import Translator
from pymc_igsmc.model.layout import Layout, particles_first
from pymc_igsmc.model.solves import SolveRule
from pymc_igsmc.ode.op import Solve

N_EXAMPLES = 4


def solve_reports(recorder: Recorder, rule: SolveRule) -> list[Value]:
    """For each particle, whether any of its solves failed, and the work that they took."""

    def combined(function: np.ufunc, parts: Iterable[Value], dtype: type) -> Value:
        return reduce(
            partial(recorder.apply, function), parts, recorder.constant(np.zeros((), dtype))
        )

    failed = combined(np.logical_or, rule.failures.values(), bool)
    return [failed, combined(np.add, rule.work.values(), float)]


class PositionFunction:
    def __init__(self, layout: Layout, program: Program) -> None:
        self._layout, self._program = layout, program

    def __call__(self, position: np.ndarray) -> list[np.ndarray]:
        results = self._program(*self._layout.program_inputs(position, 1))
        return [particles_first(result, len(position)) for result in results]


class Recording:
    """``values`` has the value variables by name, and ``pilot`` valid positions to record on.

    ``plain`` has a twin without named dimensions for each, which serves as well as an input.
    """

    def __init__(
        self,
        layout: Layout,
        values: Mapping[str, Variable],
        pilot: np.ndarray,
        functions: PointFunctions,
    ) -> None:
        self.layout, self.pilot, self.functions = layout, pilot, functions
        self.plain = {values[name]: _plain(values[name]) for name in layout.shapes}
        self._inputs = list(self.plain.values())

    def function(self, outputs: Sequence[Variable]) -> PositionFunction:
        recorder, translate = self.begin(SolveRule([]))
        results = [recorder.dense(value) for value in translate(outputs)]
        return PositionFunction(self.layout, recorder.finish(results))

    def begin(
        self, rule: SolveRule, directions: Sequence[Sequence[Variable]] = ()
    ) -> tuple[Recorder, Translator]:
        """Each set of directions, a tangent per continuous variable, gets a batch axis of units."""
        layout, rank = self.layout, 1 + len(directions)
        recorder = Recorder(rank, N_EXAMPLES)
        examples = self.examples(rank)
        values = {x: recorder.input(e) for x, e in zip(self._inputs, examples, strict=True)}
        values |= {x: values[twin] for x, twin in self.plain.items()}
        units = np.eye(layout.n_continuous)
        for axis, tangents in enumerate(directions):
            batch = tuple(len(units) if i == axis else 1 for i in range(rank))
            for name, tangent in zip(layout.shapes, tangents, strict=False):
                unit = units[layout.slices[name]].reshape(layout.shapes[name] + batch)
                values[tangent] = recorder.constant(unit, batched=True)
        return recorder, Translator(recorder, values, self.functions, {Solve: rule})

    def examples(self, rank: int) -> list[np.ndarray]:
        return self.layout.program_inputs(self.pilot[:N_EXAMPLES], rank)

    def dependent(self, vectors: Variable) -> list[int]:
        """The places on the last axis at which a continuous coordinate may move an expression."""
        _, translate = self.begin(SolveRule([]))
        translate([vectors])
        continuous = self._inputs[: len(self._inputs) - len(self.layout.discrete)]
        return _places(moving_elements(vectors, continuous, translate.values))

    def varying(self, vectors: Variable) -> list[int]:
        """Those of `dependent` that differ between the pilot's points, or that it cannot judge."""
        (values,) = self.function([vectors])(self.pilot)
        varies = _places((values != values[0]).any(axis=0))  # NaN differs from itself
        return [place for place in self.dependent(vectors) if place in varies]


def _plain(value: Variable) -> Variable:
    if isinstance(value, pt.TensorVariable):
        return value
    return pt.tensor(value.name, dtype=value.dtype, shape=value.type.shape)


def _places(mask: np.ndarray) -> list[int]:
    return np.flatnonzero(mask.any(axis=tuple(range(mask.ndim - 1)))).tolist()
