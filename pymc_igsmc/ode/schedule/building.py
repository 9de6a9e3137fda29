"""From an ODE's arguments to its equations and its schedule, each of which shapes the other."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pymc_igsmc.ode.equations.functions import Functions, takes
from pymc_igsmc.ode.equations.system import Equations
from pymc_igsmc.ode.integration import plan
from pymc_igsmc.ode.schedule.items import Event
from pymc_igsmc.ode.schedule.quantities import Quantities
from pymc_igsmc.ode.schedule.records import Schedule, Subjects, is_constant_infusion
from pymc_igsmc.ode.schedule.regimen import Regimen


def build(
    functions: Functions,
    func: Callable[..., Any],
    subjects: Subjects,
    t0: Any,
    events: Any,
    rules: Mapping[str, Any],
    observes_first: bool,
) -> tuple[Equations, Schedule]:
    slopes = functions.slopes(func)
    quantities = Quantities(functions)
    start = quantities.time("t0", t0)
    regimen = Regimen(functions.states, quantities, rules)

    events = list(enumerate(_events(events)))
    rooted = [(k, x) for k, x in events if callable(x.when) and not _is_of_p_alone(x.when)]
    timed = [pair for pair in events if pair not in rooted]
    conditions = [functions.condition(x.when, f"The when of event {k}") for k, x in rooted]
    jumps = [functions.new_state(x.then, f"The then of event {k}") for k, x in rooted + timed]
    # Of the things at one time, events come before doses, and each in the order of its list.
    shared = [
        (*quantities.time(f"The time of event {k}", x.when), k - len(events), plan.EVENT, target)
        for target, (k, x) in enumerate(timed, len(rooted))
    ]
    tables = []
    for k, doses in enumerate(subjects.doses):
        records, subject = list(shared), k if subjects.own_doses else None
        for rank, dose in enumerate(doses):
            time = quantities.time("A dose's time", dose.time, subject)
            number, row = regimen.add(dose, subject)
            if dose.steady_state:  # a sample before such a dose is its trough
                own = rank - (2 * plan.LAST_RANK if observes_first else 0.5)
                records.append((*time, own, plan.STEADY, number))
            if not is_constant_infusion(np.array(row)):
                records.append((*time, rank, plan.DOSE, number))
        tables.append(np.array(records, dtype=float).reshape(-1, plan.RECORD_SIZE))

    equations = Equations(
        functions.inputs.e,
        slopes,
        functions.inputs.n_parameters,
        conditions=conditions,
        jumps=jumps,
        formulas=list(quantities.formulas),
        infused=regimen.infused,
        rewinds=any(dose.steady_state for doses in subjects.doses for dose in doses),
    )
    tables *= (subjects.count or 1) // len(tables)
    schedule = Schedule(subjects, tables, regimen, start, equations.breakpoints, observes_first)
    if is_constant_infusion(schedule.doses).any() and not equations.timeless:
        raise NotImplementedError(
            "A constant infusion has no steady state while the equations depend on t. Start the "
            "infusion long enough before instead, with an earlier t0."
        )
    return equations, schedule


def _events(events: Any) -> list[Event]:
    events = [] if events is None else [events] if isinstance(events, Event) else events
    if not np.iterable(events) or not all(isinstance(event, Event) for event in events):
        raise TypeError(f"events must be a list of ig.Event(when, then), not {events!r}.")
    return list(events)


def _is_of_p_alone(func: Callable[..., Any]) -> bool:
    return takes(func, 1) and not takes(func, 3)
