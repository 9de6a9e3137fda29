"""The value of every variable through an experiment, in estimated parameters and solved states.

Nothing is solved here. This finds which solves are needed, and at which times.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from pymc_igsmc.readers.petab.contents import Namespace
from pymc_igsmc.readers.petab.experiments import Change, Period
from pymc_igsmc.readers.petab.formula_graphs import (
    TIME,
    Definitions,
    Expr,
    apply,
    leaf,
    name,
    names_in,
    number,
    substitute,
    walk,
)
from pymc_igsmc.readers.petab.measurements import Experiment
from pymc_igsmc.readers.petab.sbml import amount


@dataclass(eq=False)
class Run:
    """One solve, for all periods that begin alike. Runs of one ``stage`` are solved together.

    ``end`` is the time from which events are left to the next period. ``due`` says of each event
    whether it fires at the start. ``wanted`` collects the leaves that stand for results.
    """

    stage: int
    start: float
    end: float
    values: dict[str, Expr]
    due: tuple[Expr, ...]
    wanted: dict[Expr, None] = field(default_factory=dict)


@dataclass(frozen=True)
class Stretch:
    """A period, with the value of each variable at its start."""

    start: float
    values: dict[str, Expr]
    run: Run


class Schedule:
    """The runs of one model. ``parameters`` has a number or a leaf for each id of the table."""

    def __init__(self, namespace: Namespace, parameters: Mapping[str, Expr], version: int) -> None:
        self._namespace, self._version = namespace, version
        self.system = system = namespace.system
        self._given = dict(system.initial) | {
            key: leaf("unset", f"No condition in force gives '{key}' a value")
            for key in namespace.outputs
        }
        self._given |= {key: parameters[own] for key, own in namespace.parameters.items()}
        self._variables = [key for key in self._given if key not in system.by_amount]
        formulas = [*system.rates.values()]
        formulas += [x for e in system.events for x in (e.condition, *e.changes.values())]
        self.constants = [key for key in names_in(*formulas) if key not in system.rates]
        self._runs: dict[tuple, Run] = {}
        self._stretches: dict[Experiment, list[Stretch]] = {}
        self._initial: dict[tuple, dict[str, Expr]] = {}

    @property
    def runs(self) -> list[Run]:
        """Those whose results are used."""
        return [run for run in self._runs.values() if run.wanted]

    def value(self, variable: str, experiment: Experiment, time: float) -> Expr:
        """After any changes at that time."""
        stretches = self._stretches.setdefault(experiment, [])
        for period in experiment.periods[len(stretches) :]:
            if period.start <= time:
                stretches.append(self._begin(experiment, stretches))
        return self._at(next(x for x in reversed(stretches) if x.start <= time), variable, time)

    def evaluate(self, formula: Expr, experiment: Experiment, time: float) -> Expr:
        if formula.op == "number":
            return formula
        values = {name(key): self.value(key, experiment, time) for key in names_in(formula)}
        return substitute([formula], values | {TIME: number(time)})[0]

    def _at(self, stretch: Stretch, variable: str, time: float) -> Expr:
        if variable not in self.system.rates:
            return stretch.values[variable]
        result = leaf("solved", (stretch.run, time, variable))
        stretch.run.wanted[result] = None
        return result

    def _begin(self, experiment: Experiment, before: list[Stretch]) -> Stretch:
        system, index = self.system, len(before)
        period, later = experiment.periods[index], experiment.periods[index + 1 :]
        settles = period.start == -math.inf
        start = 0.0 if settles else period.start
        if before:
            # A pre-equilibration ends at infinity. Else a trigger's past is just before the change.
            end = math.inf if before[-1].start == -math.inf else start
            old = {name(key): self._at(before[-1], key, end) for key in self._variables}
            just_before = end if end == math.inf else math.nextafter(end, -math.inf)
            held = substitute(
                [event.condition for event in system.events], old | {TIME: number(just_before)}
            )
            values = self._changed(period, old)
        else:
            held = [number(event.initial_value) for event in system.events]
            values = self._initialised(period, start)
        now = {name(key): x for key, x in values.items()} | {TIME: number(start)}
        holds = substitute([event.condition for event in system.events], now)
        due = tuple(apply("and", x, apply("not", y)) for x, y in zip(holds, held, strict=True))

        stage = index + (experiment.periods[0].start > -math.inf)
        end = later[0].start if later and system.events and not settles else math.inf
        inputs = {key: values[key] for key in (*system.rates, *self.constants)}
        run = Run(stage, start, end, inputs, due)
        run = self._runs.setdefault((stage, start, end, due, *inputs.values()), run)
        return Stretch(period.start, values, run)

    def _initialised(self, period: Period, start: float) -> dict[str, Expr]:
        """The first period's changes replace initial values, before any others are worked out."""
        changes = self._namespace.changes(period)
        if self._version == 2:
            _refuse_circles(changes)
        key = (start, *((target, change.value) for target, change in changes.items()))
        if key not in self._initial:
            formulas = self.system.rules | self._given | {k: x.value for k, x in changes.items()}
            defined = {name(target): x for target, x in formulas.items()} | {TIME: number(start)}
            write_out = Definitions(defined | self.system.derivatives)
            try:
                self._initial[key] = {x: write_out(name(x)) for x in self._variables}
            except ValueError as error:
                rows = "".join({f" with {change.row.place}": None for change in changes.values()})
                raise ValueError(f"{self.system.path}{rows}: {error}") from None
        return self._initial[key]

    def _changed(self, period: Period, old: dict[Expr, Expr]) -> dict[str, Expr]:
        """Later changes are made at once, and leave the concentrations in a compartment alone."""
        system, values = self.system, {key.value: x for key, x in old.items()}
        changes = {key: x.value for key, x in self._namespace.changes(period).items()}
        if self._version == 1:
            # Each condition stands alone: it keeps no parameter of the pre-equilibration's.
            fresh = self._initialised(period, period.start)
            kept = (system.ids - system.parameters) | system.rates.keys()
            kept |= {amount(key) for key in system.by_amount}
            values |= {key: x for key, x in fresh.items() if key not in kept}
        old = old | {name(key): x for key, x in values.items()} | {TIME: number(period.start)}
        for key, compartment in system.by_amount.items():
            if compartment in changes:
                changes.setdefault(key, name(key))
        found = substitute([system.expand(x) for x in changes.values()], old)
        values |= dict(zip(changes, found, strict=True))
        new = old | {name(key): x for key, x in values.items()}
        for key in changes.keys() & system.by_amount.keys():
            (size,) = substitute([system.expand(name(system.by_amount[key]))], new)
            values[amount(key)] = apply("mul", values.pop(key), size)
        return values


def _refuse_circles(changes: Mapping[str, Change]) -> None:
    for value, row, column in changes.values():
        if unknown := [x.value for x in walk([value]) if x.op == "name" and x.value in changes]:
            raise row.error(
                column,
                f"names '{unknown[0]}', which has no earlier value in the first period.",
            )
