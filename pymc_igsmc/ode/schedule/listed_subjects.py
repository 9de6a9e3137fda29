"""The lists of times, doses and breakpoints that an ODE is given, split by subject."""

from typing import Any

import numpy as np

from pymc_igsmc.ode.integration import plan
from pymc_igsmc.ode.schedule import times as T
from pymc_igsmc.ode.schedule.items import as_dose, check_value, is_dose
from pymc_igsmc.ode.schedule.records import Occasion, rows
from pymc_igsmc.ode.schedule.regimen import Regimen


class Subjects:
    """``count`` is None if all subjects share their lists, and ``times`` if the model has them."""

    def __init__(self, times: Any, t0: Any, doses: Any, breakpoints: Any) -> None:
        doses = () if doses is None else doses if T.is_list(doses) else [doses]
        parts = {
            "times": T.by_subject(times, lambda _: False),
            "doses": T.by_subject(doses, is_dose),
            "breakpoints": T.by_subject(
                () if breakpoints is None else breakpoints, lambda _: False
            ),
        }
        counts = {name: len(part) for name, (part, separate) in parts.items() if separate}
        if len(set(counts.values())) > 1:
            raise ValueError(
                f"The numbers of subjects differ: {counts}. Give one list for each subject, or a "
                "single list that all share."
            )
        self.count, self.own_doses = next(iter(counts.values()), None), "doses" in counts
        n = self.count or 1
        self.doses = [[as_dose(dose) for dose in own] for own in parts["doses"][0]]
        self.breakpoints = [T.finite("breakpoints", x) for x in parts["breakpoints"][0]]
        self.breakpoints *= n // len(self.breakpoints)

        self.t0, self.starts = t0, known_starts(t0, self.count)
        self.times = None
        if times is not None:
            every = parts["times"][0] * (n // len(parts["times"][0]))
            self.times = list(map(T.observation_times, every, self.starts))

    @property
    def span(self) -> tuple[float, float]:
        """A range that covers the times, as far as they are known."""
        known = np.concatenate([self.starts, *(self.times or [np.zeros(1)])])
        known = known[np.isfinite(known)]
        first, last = (known.min(), known.max()) if len(known) else (0.0, 0.0)
        return first, last if last > first else first + 1

    def occasions(self, regimen: Regimen, observes_first: bool) -> list[list[Occasion]]:
        doses = [
            [
                x
                for rank, dose in enumerate(own)
                for x in regimen.add(dose, rank, k if self.own_doses else None)
            ]
            for k, own in enumerate(self.doses)
        ]
        found = []
        for k, start in enumerate(self.starts):
            given = np.array(doses[k % len(doses)]).reshape(-1, plan.RECORD_SIZE)
            refuse_early("doses", given, start)
            parts = [given, rows(self.breakpoints[k], 0, plan.RESTART)]
            if self.times is not None:
                rank = -plan.LAST_RANK if observes_first else plan.LAST_RANK
                parts.append(rows(self.times[k], rank, plan.OBSERVE))
            found.append([Occasion(start, np.concatenate(parts))])
        return found


def known_starts(t0: Any, count: int | None) -> np.ndarray:
    """Each subject's t0, or minus infinity if it is an input of each solve."""
    check_value("t0", t0)
    if callable(t0) or any(map(T.is_symbolic, t0 if T.is_list(t0) else [t0])):
        return np.full(count or 1, -np.inf)
    starts = T.as_numbers("t0", t0)
    if starts.shape in ((), (count,)):
        return np.broadcast_to(starts, count or 1)
    return np.full(count or 1, -np.inf)


def refuse_early(name: str, records: np.ndarray, start: float) -> None:
    times = records[records[:, plan.DELAY] < 0, plan.WHEN]
    if len(times) and T.precedes(times.min(), start, T.COARSEST_GRAIN):
        raise ValueError(f"{name} has one at {times.min()}, before t0={start}. Move t0 back to it.")
