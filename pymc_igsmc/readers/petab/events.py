"""SBML's events in the solver's terms, which run simultaneous ones in order, one after another."""

from collections.abc import Sequence
from typing import NamedTuple

from pymc_igsmc.readers.petab.formula_graphs import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    name,
    names_in,
    substitute,
    walk,
)
from pymc_igsmc.readers.petab.functions import every
from pymc_igsmc.readers.petab.sbml import Trigger

# Constants that each run has beside the model's. No id has a space.
START, END = name("start of period"), name("end of period")


def due(index: int) -> Expr:
    """Whether an event fires at the start of the run."""
    return name(f"event {index} is due")


class Step(NamedTuple):
    """``condition`` is None for a step at the start. ``changes`` may have states of its own."""

    condition: Expr | None
    changes: dict[str, Expr]


def steps(events: Sequence[Trigger]) -> list[Step]:
    """Each event twice: for the start, where the solver sees no trigger turn true, and for later.

    An event that must not see what a simultaneous one has done keeps copies of those states, in a
    step that comes before all events.
    """
    copying, changing = [], []
    for index, event in enumerate(events):
        written = {key for x in events[:index] if _may_coincide(x, event) for key in x.changes}
        read = names_in(*event.changes.values()) if event.values_from_trigger_time else []
        tested = [] if event.persistent else names_in(event.condition)
        copies = {key: f"{key} as event {index} fires" for key in read + tested if key in written}
        values = substitute(
            list(event.changes.values()),
            {name(key): name(copies[key]) for key in read if key in copies},
        )
        untouched = every(*(apply("eq", name(x), name(copies[x])) for x in tested if x in copies))
        stands = apply("or", untouched, event.condition)
        changing.append(_only_if(stands, dict(zip(event.changes, values, strict=True))))
        copying.append({copy: name(key) for key, copy in copies.items()})

    # A run that is the last of its experiment ends when it starts.
    in_period = apply("or", apply("le", END, START), apply("lt", TIME, END))
    at_start, later = [], []
    for group in (copying, changing):
        for index, (event, changes) in enumerate(zip(events, group, strict=True)):
            at_start.append(Step(None, _only_if(due(index), changes)))
            for condition, proviso in _occasions(event.condition):
                later.append(Step(apply("and", condition, in_period), _only_if(proviso, changes)))
    return at_start + later


def _only_if(condition: Expr, changes: dict[str, Expr]) -> dict[str, Expr]:
    return {key: apply("switch", condition, value, name(key)) for key, value in changes.items()}


def _occasions(trigger: Expr) -> list[tuple[Expr, Expr]]:
    """Conditions that last, each with what else must hold as it turns true for the event to fire.

    ``time == x`` holds only for an instant, which is when ``time >= x`` turns true.
    """
    instants = [x for x in walk([trigger]) if x.op == "eq" and TIME in x.args]
    never = dict.fromkeys(instants, ZERO)
    (otherwise,) = substitute([trigger], never)
    found = [(otherwise, ONE)]
    for x in instants:
        (then,) = substitute([trigger], never | {x: ONE})
        reached = apply("le", x.args[x.args[0] is TIME], TIME)
        found.append((reached, apply("and", then, apply("not", otherwise))))
    return found


def _may_coincide(first: Trigger, second: Trigger) -> bool:
    """They cannot if they are at two fixed times, unless both are overdue at the start."""
    times = []
    for event in (first, second):
        x = event.condition
        if x.op not in ("lt", "le") or x.args[0].op != "number" or x.args[1] is not TIME:
            return True
        times.append(x.args[0])
    return times[0] is times[1] or not (first.initial_value or second.initial_value)
