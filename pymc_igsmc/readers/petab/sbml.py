"""What an SBML model means: its variables, their rates and initial values, and its events.

An id in a formula stands for a species' concentration unless it has only substance units. Where
such a species is in a compartment that changes, what is integrated is its amount.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pymc_igsmc.readers.petab import limits
from pymc_igsmc.readers.petab.formula_graphs import (
    ONE,
    TIME,
    ZERO,
    Definitions,
    Expr,
    apply,
    as_condition,
    leaf,
    name,
    names_in,
    number,
    substitute,
    walk,
)
from pymc_igsmc.readers.petab.mathml import MathML
from pymc_igsmc.readers.petab.sbml_file import open_document, place


class Trigger(NamedTuple):
    """An event. Its formulas are in the variables alone, and so are the keys of ``changes``."""

    condition: Expr
    changes: dict[str, Expr]
    initial_value: bool
    persistent: bool
    values_from_trigger_time: bool


def amount(species: str) -> str:
    return f"amount of {species}"


class System:
    """
    Attributes
    ----------
    ids
        All that a formula may name. Local parameters are there as ``reaction.parameter``.
    rules
        The ids that formulas define at all times: assignment rules' variables, and reactions.
    initial
        The initial value of every other id, and of each integrated amount, as a formula in ids.
    by_amount
        The compartment of each species whose id is a concentration but whose amount is integrated.
    rates
        The derivative of each state, in the variables alone.
    events
        In the order of their priorities.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        document = open_document(path)
        model = document.getModel()
        self._mathml = MathML(model)
        self.ids = self._collect_ids(model)
        self.parameters = {x.getId() for x in model.getListOfParameters()}
        self.rules: dict[str, Expr] = {}
        self.initial: dict[str, Expr] = {}
        rates = self._read_rules(model)

        varying = {*self.rules, *rates}
        varying |= {x.getVariable() for e in model.getListOfEvents() for x in _assignments(e)}
        compartments = {
            x.getId(): x.getCompartment()
            for x in model.getListOfSpecies()
            if self._is_concentration(model, x) and x.getId() not in self.rules
        }
        self._diluted = {key: x for key, x in compartments.items() if x in varying}
        self.by_amount = {key: x for key, x in self._diluted.items() if key not in rates}
        self._read_values(model)
        rates |= self._read_reactions(model, rates, compartments)
        self.derivatives = self._derivatives(rates)

        concentrations = {
            key: apply("div", name(amount(key)), name(x)) for key, x in self.by_amount.items()
        }
        defined = {name(key): x for key, x in (self.rules | concentrations).items()}
        self._definitions = Definitions(defined | self.derivatives)
        self.rates = {key: self.expand(x) for key, x in rates.items()}
        self.events = self._read_events(model)
        self.rates |= {key: ZERO for x in self.events for key in x.changes if key not in rates}
        if len(self.rates) > limits.STATES:
            raise ValueError(
                f"{path} has {len(self.rates):,} states, over the limit of {limits.STATES:,}."
            )
        del self._mathml

    def expand(self, formula: Expr) -> Expr:
        """A formula in ids, as one in the variables alone: the states and the constants."""
        try:
            return self._definitions(formula)
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None

    def _formula(self, element: Any, node: Any, local: Mapping[str, Expr] | None = None) -> Expr:
        try:
            formula = self._mathml(node, local or {})
        except ValueError as error:
            raise ValueError(f"{place(self.path, element)} {error}") from None
        except RecursionError:
            raise ValueError(f"{place(self.path, element)} is nested too deeply.") from None
        if "time" not in self.ids and "time" in names_in(formula):  # as some programs write it
            (formula,) = substitute([formula], {name("time"): TIME})
        for x in walk([formula]):
            if x.op in ("name", "rate"):
                self._check(element, x.value)
            if x.op == "rate":
                self._rates_used.add(x.value)
        return formula

    def _check(self, element: Any, key: str) -> str:
        if key not in self.ids:
            raise ValueError(f"{place(self.path, element)} names '{key}', which is not defined.")
        return key

    def _collect_ids(self, model: Any) -> set[str]:
        ids: set[str] = set()
        self._rates_used: set[str] = set()
        for key, element in _quantities(model):
            if key in ids:
                raise ValueError(f"{place(self.path, element)} has an id that is already in use.")
            ids.add(key)
        return ids

    def _is_concentration(self, model: Any, species: Any) -> bool:
        compartment = model.getCompartment(species.getCompartment())
        if compartment is None:
            raise ValueError(f"{place(self.path, species)} is in no compartment of the model.")
        is_point = compartment.getSpatialDimensionsAsDouble() == 0
        return not (species.getHasOnlySubstanceUnits() or is_point)

    def _read_rules(self, model: Any) -> dict[str, Expr]:
        rates: dict[str, Expr] = {}
        for rule in model.getListOfRules():
            key = self._check(rule, rule.getVariable())
            if key in rates or key in self.rules:
                raise ValueError(f"{place(self.path, rule)} is the second rule for its variable.")
            if rule.isSetMath():
                (rates if rule.isRate() else self.rules)[key] = self._formula(rule, rule.getMath())
        return rates

    def _read_values(self, model: Any) -> None:
        for assignment in model.getListOfInitialAssignments():
            if (key := self._check(assignment, assignment.getSymbol())) in self.initial:
                raise ValueError(f"{place(self.path, assignment)} is the second for its variable.")
            if assignment.isSetMath() and key not in self.rules:
                self.initial[key] = self._formula(assignment, assignment.getMath())
        for key, x in _quantities(model):
            if key in self.initial or key in self.rules or x.getElementName() == "reaction":
                continue
            value = self._stated_value(model, x)
            if value is None or (value.op == "number" and math.isnan(value.value)):
                kind = "unset species" if x.getElementName() == "species" else "unset"
                value = leaf(kind, f"{place(self.path, x)} has no value")
            self.initial[key] = value
        for key, compartment in self.by_amount.items():
            self.initial[amount(key)] = apply("mul", name(key), name(compartment))

    def _stated_value(self, model: Any, x: Any) -> Expr | None:
        kind = x.getElementName()
        if kind == "compartment":
            return number(x.getSize()) if x.isSetSize() else ONE
        if kind in ("parameter", "localParameter"):
            return number(x.getValue()) if x.isSetValue() else None
        if kind != "species":
            return self._stoichiometry(x)
        size, is_concentration = name(x.getCompartment()), self._is_concentration(model, x)
        if x.isSetInitialConcentration():
            return apply(
                "mul", number(x.getInitialConcentration()), ONE if is_concentration else size
            )
        if x.isSetInitialAmount():
            return apply("div", number(x.getInitialAmount()), size if is_concentration else ONE)
        return None

    def _stoichiometry(self, reference: Any) -> Expr:
        if reference.getLevel() == 3 and not reference.isSetStoichiometry():
            warnings.warn(
                f"{place(self.path, reference)} has no stoichiometry, so 1 is used.", stacklevel=2
            )
            return ONE
        return number(reference.getStoichiometry() / reference.getDenominator())

    def _read_reactions(
        self, model: Any, ruled: Mapping[str, Expr], compartments: Mapping[str, str]
    ) -> dict[str, Expr]:
        """The rates of the species that they change. Their own rates join the rules."""
        terms = defaultdict(list)
        for reaction in model.getListOfReactions():
            key, law = reaction.getId(), reaction.getKineticLaw()
            local = {x.getId(): name(f"{key}.{x.getId()}") for x in _local_parameters(reaction)}
            self.rules[key] = self._formula(reaction, law.getMath(), local)
            for sign, x in _participants(reaction):
                if model.getSpecies(x.getSpecies()) is None:
                    raise ValueError(
                        f"{place(self.path, reaction)} names '{x.getSpecies()}', not a species."
                    )
                if x.isSetStoichiometryMath():
                    count = self._formula(reaction, x.getStoichiometryMath().getMath())
                else:
                    count = name(x.getId()) if x.isSetId() else self._stoichiometry(x)
                terms[x.getSpecies()].append(apply("mul", number(sign), count, name(key)))
        rates = {}
        for species in model.getListOfSpecies():
            if (key := species.getId()) not in terms or species.getBoundaryCondition():
                continue
            if species.getConstant() or key in ruled or key in self.rules:
                raise ValueError(
                    f"{place(self.path, species)} is changed by a reaction, but is also constant "
                    "or set by a rule. Make it a boundary condition."
                )
            rate = apply("add", *terms[key])
            if factor := species.getConversionFactor() or model.getConversionFactor():
                rate = apply("mul", name(self._check(species, factor)), rate)
            if key in self.by_amount:
                rates[amount(key)] = rate
            else:
                size = name(compartments[key]) if key in compartments else ONE
                rates[key] = apply("div", rate, size)
        return rates

    def _derivatives(self, rates: Mapping[str, Expr]) -> dict[Expr, Expr]:
        """What rateOf gives for each id that it can be applied to."""
        found = {}
        for key in self.ids - self.rules.keys():
            if key not in self.by_amount:
                found[key] = rates.get(key, ZERO)
            elif (size := self.by_amount[key]) not in self.rules:
                dilution = apply("mul", number(-1), name(key), rates.get(size, ZERO))
                change = apply("add", rates.get(amount(key), ZERO), dilution)
                found[key] = apply("div", change, name(size))
        self._differentiable = set(found)
        return {leaf("rate", key): rate for key, rate in found.items()}

    def _read_events(self, model: Any) -> list[Trigger]:
        events, priorities = [], []
        for event in model.getListOfEvents():
            where, trigger = place(self.path, event), event.getTrigger()
            if self._setting(event, event.getDelay()) is not ZERO:
                raise ValueError(f"{where} has a delay, and delays are not supported.")
            if (priority := self._setting(event, event.getPriority())).op != "number":
                raise ValueError(f"{where} has a priority that is not a number: not supported.")
            if trigger is not None and trigger.isSetMath():
                condition = as_condition(self.expand(self._formula(event, trigger.getMath())))
                flags = trigger.getInitialValue(), trigger.getPersistent()
                from_trigger_time = event.getUseValuesFromTriggerTime()
                events.append(Trigger(condition, self._changes(event), *flags, from_trigger_time))
                priorities.append(-priority.value)
        if unknown := self._rates_used - self._differentiable:
            raise ValueError(
                f"{self.path}: rateOf('{min(unknown)}') is not supported, as a rule sets that "
                "variable or its compartment."
            )
        return [events[i] for i in sorted(range(len(events)), key=priorities.__getitem__)]

    def _setting(self, event: Any, part: Any) -> Expr:
        return self._formula(event, part.getMath()) if part and part.isSetMath() else ZERO

    def _changes(self, event: Any) -> dict[str, Expr]:
        """A compartment's new size leaves the amounts in it as they are, or as they are set."""
        changes = {}
        for assignment in _assignments(event):
            if (key := self._check(event, assignment.getVariable())) in self.rules:
                raise ValueError(f"{place(self.path, event)} sets '{key}', which a rule defines.")
            value = self._formula(event, assignment.getMath())
            if key in self.by_amount:
                key, value = amount(key), apply("mul", value, name(self.by_amount[key]))
            changes[key] = self.expand(value)
        replacements = {name(key): value for key, value in changes.items()}
        for key, compartment in self._diluted.items():
            before = self.expand(name(compartment))
            (after,) = substitute([before], replacements)
            if key not in self.by_amount and after is not before:
                changes[key] = apply(
                    "div", apply("mul", changes.get(key, name(key)), before), after
                )
        return changes


def _assignments(event: Any) -> list[Any]:
    return [x for x in event.getListOfEventAssignments() if x.isSetMath()]


def _local_parameters(reaction: Any) -> Any:
    law = reaction.getKineticLaw()
    return law.getListOfLocalParameters() if law.getLevel() == 3 else law.getListOfParameters()


def _participants(reaction: Any) -> Iterator[tuple[int, Any]]:
    yield from ((-1, x) for x in reaction.getListOfReactants())
    yield from ((1, x) for x in reaction.getListOfProducts())


def _quantities(model: Any) -> Iterator[tuple[str, Any]]:
    """All that has a value, with its id."""
    for part in ("Compartments", "Species", "Parameters", "Reactions"):
        yield from ((x.getId(), x) for x in getattr(model, f"getListOf{part}")())
    for reaction in model.getListOfReactions():
        yield from ((f"{reaction.getId()}.{x.getId()}", x) for x in _local_parameters(reaction))
        yield from ((x.getId(), x) for _, x in _participants(reaction) if x.isSetId())
