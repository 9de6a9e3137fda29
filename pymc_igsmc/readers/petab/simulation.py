"""The solves of a problem, and each observable's value and noise at its measurements."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

import pymc_igsmc as ig
from pymc_igsmc.readers.petab import events
from pymc_igsmc.readers.petab.contents import Contents
from pymc_igsmc.readers.petab.expressions import (
    TIME,
    ZERO,
    Expr,
    as_condition,
    as_number,
    evaluate,
    leaf,
    name,
    number,
    substitute,
    walk,
)
from pymc_igsmc.readers.petab.measurements import Measurement
from pymc_igsmc.readers.petab.periods import Run, Schedule
from pymc_igsmc.readers.petab.tensors import Tensors


class Prediction(NamedTuple):
    """One observable at some of the measurements, which ``rows`` counts from 0."""

    rows: list[int]
    mean: TensorVariable
    scale: TensorVariable


def predict(
    contents: Contents,
    measurements: Sequence[Measurement],
    values: Mapping[str, TensorVariable | float],
    options: Mapping[str, Any],
) -> dict[str, Prediction]:
    """``values`` has each of the table's parameters, and ``options`` is passed to the ODE."""
    parameters = {
        key: leaf("estimated", key) if isinstance(x, TensorVariable) else number(x)
        for key, x in values.items()
    }
    schedules = {k: Schedule(x, parameters, contents.version) for k, x in contents.models.items()}
    groups = defaultdict(list)
    for row, measurement in enumerate(measurements):
        groups[measurement.observable, measurement.model].append(row)
    planned = {
        key: _plan(contents, schedules[key[1]], [measurements[i] for i in rows])
        for key, rows in groups.items()
    }

    tensors = Tensors({x: values[key] for key, x in parameters.items() if x.op == "estimated"})
    for schedule in schedules.values():
        _solve(schedule, tensors, options)
    parts = defaultdict(list)
    for key, (formulas, columns) in planned.items():
        found = evaluate(formulas, {x: tensors(column) for x, column in columns.items()})
        parts[key[0]].append(Prediction(groups[key], *(_full(x, len(groups[key])) for x in found)))
    return {key: _joined(parts[key]) for key in contents.observables if key in parts}


def _plan(
    contents: Contents, schedule: Schedule, measurements: Sequence[Measurement]
) -> tuple[list[Expr], dict[Expr, list[Expr]]]:
    """The formulas of one observable and its noise, and their leaves at each measurement."""
    key, namespace = measurements[0].observable, contents.models[measurements[0].model]
    formulas, columns = namespace.observable(key), {}
    observable = contents.observables[key]
    placeholders = [name(x) for kind in observable.placeholders for x in kind]
    for x in walk(formulas):
        if x is TIME:
            columns[x] = [number(m.time) for m in measurements]
        elif x in placeholders:
            columns[x] = []
            for m in measurements:
                override = namespace.override(m.overrides[placeholders.index(x)], m.row)
                columns[x].append(schedule.evaluate(override, m.experiment, m.time))
        elif x.op == "name":
            columns[x] = [schedule.value(x.value, m.experiment, m.time) for m in measurements]
    fixed = {x: column[0] for x, column in columns.items() if _is_one_number(column)}
    return substitute(formulas, fixed), columns


def _is_one_number(column: Sequence[Expr]) -> bool:
    return column[0].op == "number" and len(set(column)) == 1


def _full(x: Any, length: int) -> TensorVariable:
    x = pt.as_tensor(x)
    return pt.specify_shape(x, (length,)) if x.ndim else pt.full((length,), x)


def _joined(parts: Sequence[Prediction]) -> Prediction:
    """The parts from several models, in the order of the table."""
    if len(parts) == 1:
        return parts[0]
    rows, means, scales = zip(*parts, strict=True)
    order = np.argsort(joined := np.concatenate(rows))
    return Prediction(joined[order].tolist(), *(pt.concatenate(x)[order] for x in (means, scales)))


def _solve(schedule: Schedule, tensors: Tensors, options: Mapping[str, Any]) -> None:
    """One ODE for each stage, with a subject for each run. All stages share their equations."""
    if not (runs := schedule.runs):
        return
    equations = _Equations(schedule, runs)
    index = {key: i for i, key in enumerate(equations.states)}
    for stage in sorted({run.stage for run in runs}):
        batch = [run for run in runs if run.stage == stage]
        times = [sorted({x.value[1] for x in run.wanted}) for run in batch]
        starts = [run.start for run in batch]
        ode = equations.ode(times, t0=starts[0] if len(set(starts)) == 1 else starts, **options)
        y0 = [tensors([run.values.get(key, ZERO) for run in batch]) for key in equations.states]
        theta = [tensors([column[run] for run in batch]) for column in equations.columns.values()]
        solution = ode(_matrix(y0), _matrix(theta))

        leaves: list[Expr] = []
        places = []
        for subject, (run, grid) in enumerate(zip(batch, times, strict=True)):
            at = {time: i for i, time in enumerate(grid)}
            leaves += run.wanted
            places += [(subject, at[x.value[1]], index[x.value[2]]) for x in run.wanted]
        # One gather from the solution, as the gradient of each fills an array of its full size.
        tensors.add(leaves, solution[tuple(np.transpose(places))])


def _matrix(columns: list[Any]) -> Any:
    if not columns:
        return np.zeros(0)
    return pt.stack(pt.broadcast_arrays(*columns), axis=-1)


class _Equations:
    """A model's rates and events, with the constants that are one number in all runs put in."""

    def __init__(self, schedule: Schedule, runs: Sequence[Run]) -> None:
        system = schedule.system
        constants = {name(key): [run.values[key] for run in runs] for key in schedule.constants}
        constants[events.START] = [number(run.start) for run in runs]
        constants[events.END] = [number(x.start if x.end == math.inf else x.end) for x in runs]
        for i in range(len(system.events)):
            constants[events.due(i)] = [as_number(run.due[i]) for run in runs]
        # Constants that agree in every run share a column, and so a direction of sensitivities.
        first: dict[tuple[Expr, ...], Expr] = {}
        known = {
            x: column[0] if _is_one_number(column) else first.setdefault(tuple(column), x)
            for x, column in constants.items()
        }

        self._steps = []
        for condition, changes in events.steps(system.events):
            when, *values = substitute([condition or events.START, *changes.values()], known)
            changed = {k: x for k, x in zip(changes, values, strict=True) if x is not name(k)}
            if changed and (condition is None or when.op != "number"):
                self._steps.append((as_condition(when) if condition else when, changed))
        rates = dict(zip(system.rates, substitute([*system.rates.values()], known), strict=True))
        rates |= {key: ZERO for _, changes in self._steps for key in changes if key not in rates}
        self.states, self._rates = list(rates), list(rates.values())
        formulas = [x for when, changes in self._steps for x in (when, *changes.values())]
        self.columns = {
            x.value: dict(zip(runs, constants[x], strict=True))
            for x in walk(self._rates + formulas)
            if x in constants
        }

    def ode(self, times: list[list[float]], **options: Any) -> Any:
        leaves = [name(key) for key in self.states], [name(key) for key in self.columns]
        func = partial(_evaluate, self._rates, *leaves)
        if self._steps:
            raise ValueError("The model has events, which the solver does not support.")
        return ig.ODE(func, times, n_states=len(self.states), n_theta=len(self.columns), **options)


def _evaluate(
    formulas: Sequence[Expr],
    states: Sequence[Expr],
    columns: Sequence[Expr],
    y: Any,
    t: Any,
    p: Any,
) -> list[Any]:
    values = {x: y[i] for i, x in enumerate(states)} | {x: p[i] for i, x in enumerate(columns)}
    return evaluate(formulas, values | {TIME: t})
