"""From an ODE's arguments to its equations and its schedule, each of which shapes the other."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pymc_igsmc.ode.equations.system import Equations
from pymc_igsmc.ode.equations.user_functions import Functions, takes
from pymc_igsmc.ode.integration import plan
from pymc_igsmc.ode.schedule.items import Event
from pymc_igsmc.ode.schedule.listed_subjects import Subjects, refuse_early
from pymc_igsmc.ode.schedule.quantities import Quantities
from pymc_igsmc.ode.schedule.records import Schedule, is_constant_infusion, rows
from pymc_igsmc.ode.schedule.regimen import Regimen
from pymc_igsmc.ode.schedule.study_subjects import StudySubjects


def build(
    functions: Functions,
    func: Callable[..., Any],
    subjects: Subjects | StudySubjects,
    events: Any,
    rules: Mapping[str, Any],
    observes_first: bool,
) -> tuple[Equations, Schedule]:
    slopes = functions.slopes(func)
    quantities = Quantities(functions)
    start = -1 if np.isfinite(subjects.starts).all() else quantities.number("t0", subjects.t0)
    regimen = Regimen(functions.states, quantities, rules, observes_first)

    events = list(enumerate(_events(events)))
    rooted = [(k, x) for k, x in events if callable(x.when) and not _is_of_p_alone(x.when)]
    timed = [pair for pair in events if pair not in rooted]
    conditions = [functions.condition(x.when, f"The when of event {k}") for k, x in rooted]
    jumps = [functions.new_state(x.then, f"The then of event {k}") for k, x in rooted + timed]
    # Of the things at one time, events come before doses, and each in the order of its list.
    records = [
        (*quantities.time(f"The time of event {k}", x.when), k - len(events), plan.EVENT, target, 0)
        for target, (k, x) in enumerate(timed, len(rooted))
    ]
    shared = np.array(records, dtype=float).reshape(-1, plan.RECORD_SIZE)
    occasions = subjects.occasions(regimen, observes_first)
    refuse_early("events", shared, subjects.starts.min())

    equations = Equations(
        functions.inputs.e,
        slopes,
        functions.inputs.n_parameters,
        conditions=conditions,
        jumps=jumps,
        formulas=list(quantities.formulas),
        infused=regimen.infused,
        rewinds=any(row[plan.HISTORY] != plan.NO_HISTORY for row in regimen.rows),
    )
    shared = np.concatenate([shared, rows(np.unique(equations.breakpoints), 0, plan.RESTART)])
    schedule = Schedule(occasions, subjects.count, shared, regimen, start, observes_first)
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
