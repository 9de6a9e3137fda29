"""``Dose`` and ``Event``, the things that users put in a schedule."""

import numbers
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from pymc_igsmc.checks import integer
from pymc_igsmc.ode.schedule.times import finite, is_list, is_symbolic

MAX_COUNT = 1_000_000
# A duration or rate that says to take the ODE's own, as a record with a negative RATE does.
FROM_THE_ODE = object()


@dataclass(frozen=True, eq=False)
class Dose:
    """An amount given into a state, at once or by infusion, once or repeatedly.

    The time, amount, duration, rate and interval may each be a number, an array or model variable
    whose axes are those of the subjects, or a function of ``p``.

    Parameters
    ----------
    time
        When it is given. The ODE's ``lag`` for the state is added.
    state
        The name or index of the state that it goes into.
    amount
        How much is given. The ODE's ``bioavailability`` for the state multiplies it.
    duration, rate
        One of these makes it an infusion. Bioavailability lowers the rate if the duration is
        given, and shortens the duration if the rate is. Zero means a bolus.
    every, count
        It is given ``count`` times in all, ``every`` apart.
    steady_state
        If True, the state at ``time`` is replaced by what it would be had this dose always been
        given ``every`` apart, and what remains of earlier doses is cancelled. With "add", that
        state is added to the present one instead. With an amount of 0, a ``rate`` and no
        ``every``, it is the steady state of a constant infusion that ends at ``time``.
    """

    time: Any
    state: str | int
    amount: Any
    _: KW_ONLY
    duration: Any = None
    rate: Any = None
    every: Any = None
    count: int = 1
    steady_state: bool | str = False

    def __post_init__(self) -> None:
        check_value("A dose's time", self.time)
        check_value("A dose's amount", self.amount)
        for name in ("duration", "rate", "every"):
            if getattr(self, name) is not None and getattr(self, name) is not FROM_THE_ODE:
                check_value(f"A dose's {name}", getattr(self, name), least=0)
        if is_given(self.duration) and is_given(self.rate):
            raise ValueError(
                f"A dose has both duration={self.duration!r} and rate={self.rate!r}. Give one, and "
                "the other follows from the amount."
            )
        if integer("A dose's count", self.count, least=1) > MAX_COUNT:
            raise ValueError(f"A dose's count is {self.count:,}, and the limit is {MAX_COUNT:,}.")
        if not np.isscalar(self.steady_state) or self.steady_state not in (False, True, 2, "add"):
            raise ValueError(
                f"steady_state must be True, False or 'add', not {self.steady_state!r}."
            )
        constant = self.steady_state and not is_given(self.amount) and self.count == 1
        if (self.count > 1 or self.steady_state) and not is_given(self.every) and not constant:
            needs = "steady_state" if self.steady_state else f"count={self.count}"
            raise ValueError(f"A dose with {needs} needs every=, the time between its repeats.")


@dataclass(frozen=True, eq=False)
class Event:
    """A jump of the state, at a time or when a condition is met.

    Parameters
    ----------
    when
        A time, as for `Dose`. Or a function ``when(y, t, p)``: the event fires each time that its
        value rises through zero or, if it is a comparison, turns true. One that holds at ``t0``
        already does not fire there.
    then
        A function ``then(y, t, p)`` that returns the new state: a list, or a dict of the states
        that change.
    """

    when: Any
    then: Callable[..., Any]

    def __post_init__(self) -> None:
        check_value("An event's time", self.when)
        if not callable(self.then):
            raise TypeError(
                f"An event's then must be a function, as in lambda y, t, p: {{'tank': 0}}, not "
                f"{self.then!r}."
            )


def check_value(name: str, value: Any, least: float = -np.inf) -> None:
    if callable(value) or is_symbolic(value) or (is_list(value) and any(map(is_symbolic, value))):
        return
    if value is None:
        raise TypeError(f"{name} must be a number, a model variable or a function of p, not None.")
    if (found := finite(name, value)).min(initial=np.inf) < least:
        hint = " To let the model give it, pass a function of p." * name.endswith("rate")
        raise ValueError(f"{name} must not be negative, but is {found.min():g}.{hint}")


def is_given(value: Any) -> bool:
    """NONMEM's records write zero for none."""
    return value is not None and not (isinstance(value, numbers.Real) and value == 0)


def is_dose(value: Any) -> bool:
    """Whether this is a dose or a triple, and not a list of them."""
    parts = list(value) if is_list(value) else []
    of_doses = all(isinstance(part, Dose) or is_list(part) for part in parts)
    return isinstance(value, Dose) or not of_doses


def as_dose(value: Any) -> Dose:
    if isinstance(value, Dose):
        return value
    if not is_list(value) or len(value) != 3:
        raise ValueError(
            f"doses must be a list of ig.Dose or of (time, state_index, amount), not {value!r}."
        )
    return Dose(*value)
