"""When things happen: observation times, doses and breakpoints, for one subject or several."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable, equal_computations

from pymc_igsmc.ode.plan import DOSE, OBSERVE, RESTART


class Schedule:
    """The events of each subject in order, as rows of (when, kind, target, source, amount).

    ``n_subjects`` is None if all subjects share one schedule. Otherwise shorter lists of times
    are padded with their last time, and ``mask`` marks the real ones.
    """

    def __init__(
        self, t0: float, events: list[np.ndarray], mask: np.ndarray, n_subjects: int | None
    ) -> None:
        self.t0 = t0
        self.events = np.concatenate(events)
        self.first_event = np.cumsum([0, *map(len, events)])
        self.mask = mask if n_subjects else mask[0]
        self.n_times = mask.shape[1]
        self.n_subjects = n_subjects


def build_schedule(
    times: Any,
    t0: Any,
    doses: Any,
    breakpoints: Any,
    *,
    found_breakpoints: Sequence[float],
    observe_before_dose: bool,
    n_states: int,
    first_source: int,
) -> tuple[Schedule, list[Variable]]:
    """Return the schedule, and the doses' amounts that become inputs from ``first_source`` on."""
    start = _numbers("t0", t0)
    if start.ndim:
        raise ValueError(f"t0 must be one number, not {t0!r}.")
    t0 = float(start)
    parts = {
        "times": _by_subject(times, depth=1),
        "doses": _by_subject(() if doses is None else doses, depth=2),
        "breakpoints": _by_subject(() if breakpoints is None else breakpoints, depth=1),
    }
    counts = {name: len(part) for name, (part, separate) in parts.items() if separate}
    if len(set(counts.values())) > 1:
        raise ValueError(
            f"The numbers of subjects differ: {counts}. Give one list for each subject, or a "
            "single list that all share."
        )
    n_subjects = next(iter(counts.values()), None)
    own = {n: part * (1 if separate else n_subjects or 1) for n, (part, separate) in parts.items()}

    observations = [_times(subject, t0) for subject in own["times"]]
    longest = max(map(len, observations))
    events, amounts = [], []
    for observed, given, breaks in zip(observations, own["doses"], own["breakpoints"], strict=True):
        padded = np.pad(observed, (0, longest - len(observed)), mode="edge")
        dosed, symbolic = _doses(given, t0, n_states, first_source)
        restarts = np.union1d(_numbers("breakpoints", breaks), found_breakpoints)
        seen = [(when, OBSERVE, row, -1, 0.0) for row, when in enumerate(padded)]
        rows = seen + dosed if observe_before_dose else dosed + seen
        rows += [(when, RESTART, 0, -1, 0.0) for when in restarts if t0 < when < observed[-1]]
        rows = [row for row in rows if row[0] <= observed[-1]]
        events.append(np.array(sorted(rows, key=operator.itemgetter(0)), dtype=float))
        amounts.append(symbolic)
    mask = np.arange(longest) < np.array([len(observed) for observed in observations])[:, None]
    inputs = _stack_amounts(amounts) if "doses" in counts else amounts[0]
    return Schedule(t0, events, mask, n_subjects), inputs


def _is_list(value: Any) -> bool:
    return not isinstance(value, Variable | str) and np.iterable(value)


def _by_subject(value: Any, depth: int) -> tuple[list[Any], bool]:
    """Split by subject if the value is nested deeper than one subject's would be."""
    if not _is_list(value):
        return [value], False
    value = value if isinstance(value, np.ndarray) else list(value)
    inner: Any = value
    for _ in range(depth):
        inner = next(iter(inner), None)
        if not _is_list(inner):
            return [value], False
        if not len(inner):  # the first subject has none
            break
    return list(value), True


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        numbers = np.asarray(value.data if isinstance(value, Constant) else value, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be plain numbers, not {value!r}. It cannot be a model variable or "
            "pm.Data; ODE.replace makes a copy with other times or doses."
        ) from error
    if not np.isfinite(numbers).all():
        bad = np.flatnonzero(~np.isfinite(numbers))[0]
        at = f" at position {bad}" if numbers.ndim else ""
        raise ValueError(f"{name} must be finite, but has {numbers.flat[bad]}{at}. Remove it.")
    return numbers


def _times(value: Any, t0: float) -> np.ndarray:
    times = _numbers("times", value)
    if times.ndim != 1 or not len(times):
        raise ValueError(
            f"times has shape {times.shape}. Give a list of at least one time, or one such list "
            "for each subject."
        )
    if (np.diff(times) < 0).any():
        i = np.flatnonzero(np.diff(times) < 0)[0]
        raise ValueError(
            f"times must be sorted in increasing order, but {times[i]} at position {i} is followed "
            f"by {times[i + 1]}. Sort the times, and the data with them."
        )
    if times[0] < t0:
        raise ValueError(
            f"times starts at {times[0]}, before t0={t0}. Set t0 to the time of the initial state."
        )
    return times


def _doses(
    doses: Any, t0: float, n_states: int, first_source: int
) -> tuple[list[tuple], list[Variable]]:
    rows: list[tuple] = []
    symbolic: list[Variable] = []
    for dose in doses if _is_list(doses) else [doses]:
        if not _is_list(dose) or len(dose) != 3:
            raise ValueError(f"doses must be a list of (time, state_index, amount), not {dose!r}.")
        time, state, amount = dose
        when = float(_numbers("A dose's time", time))
        if when < t0:
            raise ValueError(f"doses has one at {when}, before t0={t0}. Move t0 back to it.")
        if isinstance(state, Variable) or state not in range(n_states):
            raise ValueError(
                f"doses has the state index {state!r}. With n_states={n_states} it must be an "
                f"integer from 0 to {n_states - 1}."
            )
        if not isinstance(amount, Variable):
            amount = _numbers("A dose's amount", amount)
            if not amount.ndim:
                rows.append((when, DOSE, state, -1, amount))
                continue
        amount = pt.as_tensor_variable(amount)
        same = (i for i, known in enumerate(symbolic) if equal_computations([known], [amount]))
        slot = next(same, len(symbolic))
        symbolic[slot : slot + 1] = [amount]
        rows.append((when, DOSE, state, first_source + slot, 0.0))
    return rows, symbolic


def _stack_amounts(amounts: list[list[Variable]]) -> list[Variable]:
    """Each subject's first symbolic amount makes one input, each one's second another, ..."""
    for amount in (amount for own in amounts for amount in own if amount.ndim):
        raise ValueError(
            f"The amount {amount} in one subject's doses has {amount.ndim} dimensions. Index it "
            "to get that subject's own amount."
        )
    return [
        pt.stack([own[slot] if slot < len(own) else 0.0 for own in amounts])
        for slot in range(max(map(len, amounts)))
    ]
