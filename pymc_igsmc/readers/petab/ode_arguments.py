"""One model's rates and events as the arguments of an ODE."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pymc_igsmc as ig
from pymc_igsmc.readers.petab import events
from pymc_igsmc.readers.petab.formula_graphs import (
    TIME,
    ZERO,
    Expr,
    as_number,
    evaluate,
    is_one_number,
    name,
    number,
    substitute,
    walk,
)
from pymc_igsmc.readers.petab.periods import Run, Schedule


class Equations:
    """Constants that are one number in all runs are put in. The others are the ``columns``."""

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
            x: column[0] if is_one_number(column) else first.setdefault(tuple(column), x)
            for x, column in constants.items()
        }

        self._steps = []
        for condition, changes in events.steps(system.events):
            when, *values = substitute([condition or events.START, *changes.values()], known)
            changed = {k: x for k, x in zip(changes, values, strict=True) if x is not name(k)}
            if changed and (condition is None or when.op != "number"):
                self._steps.append((when, changed))
        rates = dict(zip(system.rates, substitute([*system.rates.values()], known), strict=True))
        rates |= {key: ZERO for _, changes in self._steps for key in changes if key not in rates}
        self.states, self._rates = list(rates), rates
        formulas = [x for when, changes in self._steps for x in (when, *changes.values())]
        self.columns = {
            x.value: dict(zip(runs, constants[x], strict=True))
            for x in walk([*rates.values(), *formulas])
            if x in constants
        }

    def ode(self, times: list[list[float]], **options: Any) -> ig.ODE:
        listed = []
        for when, changes in self._steps:
            if when.op == "number":
                moment = when.value
            elif when.op == "name":
                moment = partial(_start, when.value)
            else:
                moment = partial(self._condition, when)
            listed.append(ig.Event(moment, partial(self._evaluate, changes)))
        func = partial(self._evaluate, self._rates)
        names: dict[str, Any] = {"states": self.states, "parameters": list(self.columns)}
        return ig.ODE(func, times, events=listed, **names, **options)

    def _evaluate(self, formulas: Mapping[str, Expr], y: Any, t: Any, p: Any) -> dict[str, Any]:
        values = {
            x: p[x.value] if x.value in self.columns else y[x.value]
            for x in walk(formulas.values())
            if x.op == "name"
        }
        return dict(zip(formulas, evaluate([*formulas.values()], values | {TIME: t}), strict=True))

    def _condition(self, condition: Expr, y: Any, t: Any, p: Any) -> Any:
        return self._evaluate({"": condition}, y, t, p)[""]


def _start(key: str, p: Any) -> Any:
    return p[key]
