"""Speed a small program up by running its arithmetic from tapes.

NumPy pays for every call, every pass through memory and every zero in a Jacobian. A tape pays for
none of them. The calls that have no scalar form, such as a solve, stay as they are between tapes.
"""

import math
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from pymc_igsmc.batching.program import CALL_COST, Program, Step
from pymc_igsmc.batching.scalar.tape import Tape
from pymc_igsmc.batching.unrolling import ZERO, Labels, Rule, TooLarge, Unroller, numpy_rule

# Unrolling takes some microseconds for each number, which this holds to under a second.
_MOST_NUMBERS = 100_000
_CALLS_FOR_A_TAPE = 10


def fused(program: Program, *examples: np.ndarray, exact: slice = slice(0)) -> Program:
    """A program with the same results but for rounding, and for 0 times infinity, which is 0.

    That is still NaN on the way to the ``exact`` outputs, if a tape computes the infinity.
    """
    leading = Program(program.steps, program.constants, program.inputs, program.outputs[exact])
    values = program.all_values(*examples)
    n = examples[0].shape[-1]
    rules = {step.output: _rule(step, values, n) for step in program.steps}
    if sum(np.count_nonzero(values[slot]) for slot in rules if rules[slot]) > _MOST_NUMBERS * n:
        return program
    try:
        result = _Fusion(program, values).run(rules, {step.output for step in leading.steps})
    except TooLarge:
        return program
    return min(result, program, key=lambda candidate: candidate.cost)


def _rule(step: Step, values: dict[int, Any], n: int) -> Rule | None:
    result, arrays = values[step.output], [values[slot] for slot in (*step.inputs, step.output)]
    if not all(isinstance(x, np.ndarray) and x.dtype.kind in "biuf" and x.size for x in arrays):
        return None
    return (step.rule or numpy_rule(step.function, result.dtype)) if result.shape[-1] == n else None


class _Fusion:
    def __init__(self, program: Program, values: dict[int, Any]) -> None:
        self._program, self._values, self._unroller = program, values, Unroller()
        self._steps: list[Step] = []
        self._labels: dict[int, Labels] = {}
        self._pending: set[int] = set()  # the slots that exist as labels alone
        self._places: dict[int, tuple[int, int]] = {}  # a slot and a row that hold an expression
        self._spare_slot = max(values)

    def run(self, rules: dict[int, Rule | None], exact: set[int]) -> Program:
        program = self._program
        for step in program.steps:
            if rule := rules[step.output]:
                self._unroller.is_exact = step.output in exact
                self._labels[step.output] = rule(self._unroller, *map(self._unrolled, step.inputs))
                self._pending.add(step.output)
            else:
                self._compute(step.inputs, order="C")
                self._steps.append(step)
        self._compute(program.outputs, order="F")
        return Program(self._steps, program.constants, program.inputs, program.outputs)

    def _unrolled(self, slot: int) -> Labels:
        if slot not in self._labels:
            value = self._values[slot]
            if slot in self._program.constants:
                self._labels[slot] = self._unroller.constants(value)
            else:
                self._labels[slot] = self._unroller.variables(slot, (*value.shape[:-1], 1))
                self._offer(slot)
        return self._labels[slot]

    def _offer(self, slot: int) -> None:
        """Let later tapes read from this slot what they would otherwise compute again."""
        for row, label in enumerate(self._labels[slot].ravel().tolist()):
            if self._unroller.e.value(label) is None:
                self._places.setdefault(label, (slot, row))

    def _compute(self, slots: Sequence[int], order: Any) -> None:
        """Add a tape for those that are pending. Order "F" keeps a particle's numbers together."""
        wanted = [slot for slot in dict.fromkeys(slots) if slot in self._pending]
        if not wanted:
            return
        e = self._unroller.e
        stores = {
            (k, row): label
            for k, slot in enumerate(wanted)
            for row, label in enumerate(self._labels[slot].ravel().tolist())
            if label != ZERO
        }
        needed = e.needed(stores.values(), known=self._places)
        used = {*stores.values(), *(arg for i in needed for arg in e.operations[i].args)}
        read = {i: self._places[i] for i in sorted(used) if i in self._places}
        # The first input is always given, as it tells the number of particles.
        sources = list(dict.fromkeys([self._program.inputs[0], *(at[0] for at in read.values())]))
        numbers = {slot: len(wanted) + k for k, slot in enumerate(sources)}
        tape = Tape(e, {i: (numbers[slot], row) for i, (slot, row) in read.items()}, stores)

        kinds = [(self._values[slot].shape[:-1], self._values[slot].dtype) for slot in wanted]
        sizes = [math.prod(shape) for shape, _ in kinds]
        cost = tape.cost + _CALLS_FOR_A_TAPE * CALL_COST + 0.2 * sum(sizes)
        self._spare_slot += 1
        call = _Call(tape, kinds, order)
        self._steps.append(Step(call, tuple(sources), self._spare_slot, cost, 0))
        for k, slot in enumerate(wanted):
            self._steps.append(Step(itemgetter(k), (self._spare_slot,), slot, 0, sizes[k]))
            self._pending.remove(slot)
            self._offer(slot)


class _Call:
    """A tape as a function of arrays. ``kinds`` has each result's leading shape and its type."""

    def __init__(self, tape: Tape, kinds: list[tuple[tuple, np.dtype]], order: Any) -> None:
        self._tape, self._kinds, self._order = tape, kinds, order

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        n = inputs[0].shape[-1]
        sources = [np.asarray(x, float).reshape(-1, x.shape[-1]) for x in inputs]
        sources = [x if x.shape[1] == n else np.broadcast_to(x, (len(x), n)) for x in sources]
        results = [np.zeros((math.prod(shape), n), order=self._order) for shape, _ in self._kinds]
        self._tape.run(results + sources, n)
        return [
            x.reshape(*shape, n).astype(dtype, copy=False)
            for x, (shape, dtype) in zip(results, self._kinds, strict=True)
        ]
