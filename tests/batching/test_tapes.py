"""Programs run from tapes, against NumPy and against the same programs call by call."""

import cloudpickle
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pymc_igsmc.batching import fusion
from pymc_igsmc.batching.program import Recorder
from pymc_igsmc.metric import compiler
from pymc_igsmc.model.description import (
    Description,
)
from pymc_igsmc.smc.population import Detail
from tests.catalogue import CATALOGUE

AWKWARD = [0.0, 1.0, -1.0, 0.3, -2.5, 700.0, -800.0, 1e-310, 1e300, np.inf, -np.inf, np.nan]
OF_ONE = [np.negative, np.absolute, np.sqrt, np.exp, np.log, np.reciprocal, np.square]
OF_TWO = [np.add, np.subtract, np.multiply, np.divide, np.maximum, np.minimum]
TESTS = [np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal]
EXAMPLES = np.arange(1.0, 9).reshape(2, 1, 4)


def on_tape(build):
    """``build(recorder, a, b)`` as a program that is all tape. Both inputs have a single row."""
    recorder = Recorder(1, 4)
    result = build(recorder, *map(recorder.input, EXAMPLES))
    plain = recorder.finish([result])
    plain.cost = np.inf
    taped = fusion.fused(plain, *EXAMPLES)
    assert not {step.function for step in taped.steps} & {step.function for step in plain.steps}
    return taped


@pytest.mark.parametrize("function", [*OF_ONE, *OF_TWO, *TESTS, np.isnan, np.isinf])
def test_each_function_agrees_with_numpy_on_awkward_numbers(function):
    inputs = np.reshape(np.meshgrid(AWKWARD, AWKWARD), (2, 1, -1))
    (found,) = on_tape(lambda r, *x: r.apply(function, *x[: function.nin]))(*inputs)
    with np.errstate(all="ignore"):
        expected = function(*inputs[: function.nin])
    assert found.dtype == expected.dtype
    assert_allclose(found, expected, rtol=1e-14, atol=1e-307)


def test_truth_values_combine_and_select():
    def build(r, a, b):
        low, same = r.apply(np.less, a, b), r.apply(np.equal, a, b)
        either = r.apply(np.bitwise_or, low, r.apply(np.isnan, b))
        return r.apply(np.where, r.apply(np.bitwise_and, either, r.apply(np.invert, same)), a, b)

    a, b = np.reshape(np.meshgrid(AWKWARD, AWKWARD), (2, 1, -1))
    assert_array_equal(on_tape(build)(a, b)[0], np.where(((a < b) | np.isnan(b)) & (a != b), a, b))


@given(
    calls=st.lists(st.tuples(st.integers(0, 3), st.integers(), st.integers()), min_size=1),
    n=st.integers(1, 200),
    stride=st.sampled_from([1, 3, -1]),
)
def test_any_chain_of_calls_on_any_number_of_particles(calls, n, stride):
    functions = [np.add, np.subtract, np.maximum, np.minimum]

    def chain(apply, *values):
        values = list(values)
        for k, i, j in calls:
            values.append(apply(functions[k], values[i % len(values)], values[j % len(values)]))
        return values[-1]

    inputs = np.random.default_rng(n).normal(size=(2, 1, 3 * n))[..., ::stride][..., :n]
    program = cloudpickle.loads(cloudpickle.dumps(on_tape(lambda r, *x: chain(r.apply, *x))))
    assert_array_equal(program(*inputs)[0], chain(lambda f, *x: f(*x), *inputs))


def test_a_program_too_large_to_unroll_is_left_as_it_is():
    recorder, example = Recorder(1, 2), np.ones((300_000, 2))
    plain = recorder.finish([recorder.apply(np.exp, recorder.input(example))])
    assert fusion.fused(plain, example) is plain


@pytest.mark.parametrize("name", sorted(set(CATALOGUE) - {"garch_scan"}))
def test_tapes_change_nothing_on_the_catalogue(name, monkeypatch):
    pairs = []

    def both(program, *examples, **options):
        pairs.append((program, fusion.fused(program, *examples, **options)))
        return program

    monkeypatch.setattr(compiler, "fused", both)
    model = compiler.CompiledModel(
        Description(CATALOGUE[name].build()), prior_term="spread", for_sampling=True
    )
    detail = Detail.VALUE if model.why_no_gradient else Detail.METRIC
    evaluator, position = model.evaluator(detail), model.pilot[:75]
    expected = evaluator(position, detail).fields
    evaluator.recorded[detail] = evaluator.recorded[detail]._replace(program=pairs[-1][1])
    found = evaluator(position, detail).fields

    assert_array_equal(found["outcome"], expected["outcome"])
    assert_allclose(found["value"], expected["value"], rtol=1e-6, atol=1e-9)
    for level in list(Detail)[1 : detail + 1]:
        ours, theirs = (x[level.field].reshape(75, -1) for x in (found, expected))
        usable = np.isfinite(expected["value"]).all(axis=1)
        scale = np.abs(theirs[usable]).max(axis=1, keepdims=True)
        assert_allclose(ours[usable] / scale, theirs[usable] / scale, atol=1e-6)
