"""The table of doses, with what the ODE says of every dose into a state. The rules are NONMEM's."""

from collections.abc import Mapping
from typing import Any

from pymc_igsmc.ode.integration import plan
from pymc_igsmc.ode.names import Names
from pymc_igsmc.ode.schedule.items import Dose, check_value, is_given
from pymc_igsmc.ode.schedule.quantities import Quantities, Quantity


class Regimen:
    """``rules`` has the ODE's ``lag``, ``bioavailability``, ``duration`` and ``rate``."""

    def __init__(self, states: Names, quantities: Quantities, rules: Mapping[str, Any]) -> None:
        self._states, self._quantities = states, quantities
        self._rules: dict[str, dict[int, Quantity]] = {}
        for name, values in rules.items():
            if not isinstance(values, Mapping | None):
                raise TypeError(
                    f"{name} must be a dict by state, such as {{{states.label(0)}: 0.5}}, not "
                    f"{values!r}."
                )
            self._rules[name] = {}
            for state, value in states.by_index(values or {}, name).items():
                label = f"{name} for {states.label(state)}"
                check_value(label, value, least=0)
                self._rules[name][state] = quantities.read(label, value)
        for state in self._rules["duration"].keys() & self._rules["rate"].keys():
            raise ValueError(f"{states.label(state)} has both a duration and a rate. Give one.")
        self.rows: dict[tuple[float, ...], int] = {}
        self.dosed: set[int] = set()
        self.infused: set[int] = set()

    def add(self, dose: Dose, subject: int | None) -> tuple[int, tuple[float, ...]]:
        """The dose's number and its row."""
        q, state = self._quantities, self._states.index(dose.state, "doses")
        given = {
            name: q.read(f"A dose's {name}", value, subject)
            for name in ("amount", "duration", "rate", "every")
            if is_given(value := getattr(dose, name))
        }
        if "duration" not in given and "rate" not in given:
            given |= {
                x: self._rules[x][state] for x in ("duration", "rate") if state in self._rules[x]
            }
        duration, rate, every = (given.get(name, q.zero) for name in ("duration", "rate", "every"))
        share = self._rules["bioavailability"].get(state, q.one)
        amount = q.times(given.get("amount", q.zero), share)
        if duration.factor:
            rate = q.over(amount, duration)
        elif rate.factor:
            duration = q.over(amount, rate)
        if dose.steady_state and not every.factor and (amount.factor or not rate.factor):
            raise ValueError(
                "A dose with steady_state needs every=, the time between its repeats, or else an "
                "amount of 0 and the rate of a constant infusion."
            )
        self.dosed.add(state)
        self.infused |= {state} if rate.factor else set()
        history = {False: plan.NO_HISTORY, True: plan.REPLACES}.get(dose.steady_state, plan.ADDS)  # type: ignore[arg-type]
        fields = self._rules["lag"].get(state, q.zero), every, amount, rate, duration
        row = (*(x for field in fields for x in q.stored(field)), state, dose.count, history)
        return self.rows.setdefault(row, len(self.rows)), row
