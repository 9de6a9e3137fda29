"""Each subject's observations, breakpoints, doses and timed events, as one table of records."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pymc_igsmc.ode.integration import plan
from pymc_igsmc.ode.schedule import times as T
from pymc_igsmc.ode.schedule.items import as_dose, check_value, is_dose
from pymc_igsmc.ode.schedule.regimen import Regimen


class Subjects:
    """The lists of times, doses and breakpoints, split by subject.

    ``count`` is None if all subjects share them. ``times`` is None if they come from the model.
    """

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

        check_value("t0", t0)
        self.starts = np.full(n, -np.inf)  # as far as they are known
        if not callable(t0) and not any(map(T.is_symbolic, t0 if T.is_list(t0) else [t0])):
            starts = T.as_numbers("t0", t0)
            self.starts[:] = starts if starts.shape == (self.count,) else starts.max()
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


class Schedule:
    """The tables that the integrator reads. See `plan` for their columns.

    Shorter lists of times are padded with their last one, and ``mask`` marks the real ones.
    ``n_times`` and ``mask`` are None if the times are inputs of each solve.
    """

    def __init__(
        self,
        subjects: Subjects,
        jumps: list[np.ndarray],
        regimen: Regimen,
        start: tuple[float, int],
        breakpoints: Sequence[float],
        observes_first: bool,
    ) -> None:
        self.t0, self.start_delay = start
        self.n_subjects, self.observes_first = subjects.count, observes_first
        self.doses = np.array(list(regimen.rows), dtype=float).reshape(-1, plan.DOSE_SIZE)
        self.dosed = regimen.dosed
        self.n_times, self.mask = None, None
        if subjects.times is not None:
            lengths = np.array(list(map(len, subjects.times)))
            self.n_times = int(lengths.max())
            self.mask = (np.arange(self.n_times) < lengths[:, None])[
                slice(None) if subjects.count else 0
            ]
        self.grain = T.grain(np.concatenate(subjects.times or [own[:, plan.WHEN] for own in jumps]))
        tables = [
            self._records(subjects, k, own, np.union1d(subjects.breakpoints[k], breakpoints))
            for k, own in enumerate(jumps)
        ]
        self.records = np.concatenate(tables)
        self.first_record = np.cumsum([0, *map(len, tables)])
        self.most_pending = max(map(self._most_pending, tables))

    def _records(
        self, subjects: Subjects, k: int, jumps: np.ndarray, breakpoints: np.ndarray
    ) -> np.ndarray:
        start = subjects.starts[k]
        fixed = jumps[jumps[:, plan.DELAY] < 0]
        for when, kind in fixed[T.precedes(fixed[:, plan.WHEN], start, self.grain)][
            :, [plan.WHEN, plan.KIND]
        ]:
            name = "events" if kind == plan.EVENT else "doses"
            raise ValueError(f"{name} has one at {when}, before t0={start}. Move t0 back to it.")
        parts = [fixed, _rows(breakpoints[breakpoints > start], 0.0, plan.RESTART)]
        if subjects.times is not None and self.n_times:
            padded = np.pad(subjects.times[k], (0, self.n_times - len(subjects.times[k])), "edge")
            rank = -plan.LAST_RANK if self.observes_first else plan.LAST_RANK
            parts.append(_rows(padded, rank, plan.OBSERVE))
        records = np.concatenate(parts)
        records[:, plan.WHEN] = T.merged(records[:, plan.WHEN], self.grain)
        if self.n_times:
            records = records[records[:, plan.WHEN] <= records[-1, plan.WHEN]]
        order = np.lexsort((records[:, plan.RANK], records[:, plan.WHEN]))
        return np.concatenate([jumps[jumps[:, plan.DELAY] >= 0], records[order]])

    def _most_pending(self, records: np.ndarray) -> int:
        doses = self.doses[records[records[:, plan.KIND] == plan.DOSE, plan.TARGET].astype(int)]
        lasting = doses[:, [plan.LAG, plan.EVERY, plan.DURATION]].any(axis=1)
        return int((records[:, plan.DELAY] >= 0).sum() + 2 * lasting.sum()) + 5

    @property
    def is_plain(self) -> bool:
        """Whether it holds only observations and breakpoints, at known and finite times."""
        known = self.n_times is not None and self.start_delay < 0 and not self.may_rest
        return known and bool((self.records[:, plan.KIND] <= plan.RESTART).all())

    @property
    def may_rest(self) -> bool:
        """Whether a state at rest may be sought, which takes the stiff method."""
        endless = self.n_times is None or (self.records[:, plan.WHEN] == np.inf).any()
        return bool(endless or is_constant_infusion(self.doses).any())

    @property
    def may_move(self) -> bool:
        timing = self.doses[:, [plan.LAG + 1, plan.EVERY + 1, plan.DURATION + 1]]
        return bool(
            self.n_times is None or (self.records[:, plan.DELAY] >= 0).any() or (timing >= 0).any()
        )

    @cached_property
    def digest(self) -> bytes:
        stated = self.t0, self.start_delay, self.n_subjects, self.n_times, self.observes_first
        tables = self.records, self.first_record, self.doses
        described = repr((stated, [table.shape for table in tables])).encode()
        return hashlib.sha256(described + b"".join(table.tobytes() for table in tables)).digest()


def _rows(times: np.ndarray, rank: float, kind: int) -> np.ndarray:
    return np.column_stack(np.broadcast_arrays(times, -1.0, rank, kind, np.arange(len(times))))


def is_constant_infusion(doses: np.ndarray) -> np.ndarray:
    return (doses[..., plan.HISTORY] != plan.NO_HISTORY) & (doses[..., plan.EVERY] == 0)
