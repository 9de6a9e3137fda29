"""Each subject's observations, breakpoints, doses and timed events, as one table of records."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_igsmc.ode.integration import plan
from pymc_igsmc.ode.schedule import times as T
from pymc_igsmc.ode.schedule.regimen import Regimen


class Occasion(NamedTuple):
    """A subject's records from one start to the next reset, in any order but the observations'."""

    start: float  # or minus infinity, if only the model knows it
    records: np.ndarray


def rows(when: Any, rank: Any, kind: int, target: Any = 0, value: Any = 0) -> np.ndarray:
    """Records at known times. The arguments broadcast."""
    columns = np.broadcast_arrays(np.atleast_1d(when), -1.0, rank, kind, target, value)
    return np.column_stack(columns).astype(float)


class Schedule:
    """The tables that the integrator reads. See `plan` for their columns.

    ``shared`` has the records that every occasion gets, as far as they fall in it. Shorter lists
    of times are padded with their last one, and ``mask`` marks the real ones. Without any, the
    times are inputs of each solve, and ``n_times`` and ``mask`` are None.
    """

    def __init__(
        self,
        subjects: Sequence[Sequence[Occasion]],
        n_subjects: int | None,
        shared: np.ndarray,
        regimen: Regimen,
        start_delay: int,
        observes_first: bool,
    ) -> None:
        self.start_delay = start_delay
        self.starts = np.array([own[0].start if start_delay < 0 else 0.0 for own in subjects])
        self.n_subjects, self.observes_first = n_subjects, observes_first
        self.doses = np.array(list(regimen.rows), dtype=float).reshape(-1, plan.DOSE_SIZE)
        self.dosed = regimen.dosed
        joined = [np.concatenate([occasion.records for occasion in own]) for own in subjects]
        lengths = np.array([(own[:, plan.KIND] == plan.OBSERVE).sum() for own in joined])
        self.n_times, self.mask = int(lengths.max()) or None, None
        if self.n_times:
            self.mask = (np.arange(self.n_times) < lengths[:, None])[... if n_subjects else 0]
        every = np.concatenate(joined)
        self.grain = T.grain(every[every[:, plan.KIND] == plan.OBSERVE, plan.WHEN])
        tables = [self._table(own, shared) for own in subjects]
        self.records = np.concatenate(tables)
        self.first_record = np.cumsum([0, *map(len, tables)])
        self.most_pending = max(map(self._most_pending, tables))

    def _table(self, occasions: Sequence[Occasion], shared: np.ndarray) -> np.ndarray:
        """Those whose time is a formula come first, and the others in their order."""
        parts = [self._ordered(occasion, shared) for occasion in occasions]
        given = np.concatenate([shared, *(occasion.records for occasion in occasions)])
        table = np.concatenate([given[given[:, plan.DELAY] >= 0], *parts])
        if not self.n_times:
            return table
        seen = np.flatnonzero(table[:, plan.KIND] == plan.OBSERVE)
        if not len(seen):  # a subject without observations is reported as it starts
            return rows(-np.inf, 0, plan.OBSERVE, np.arange(self.n_times))
        table = np.concatenate(
            [table[: seen[-1] + 1], table[[seen[-1]] * (self.n_times - len(seen))]]
        )
        table[table[:, plan.KIND] == plan.OBSERVE, plan.TARGET] = np.arange(self.n_times)
        return table

    def _ordered(self, occasion: Occasion, shared: np.ndarray) -> np.ndarray:
        records = np.concatenate(
            [
                shared[~T.precedes(shared[:, plan.WHEN], occasion.start, self.grain)],
                occasion.records,
            ]
        )
        records = records[records[:, plan.DELAY] < 0]
        records[:, plan.WHEN] = T.merged(records[:, plan.WHEN], self.grain)
        records = records[np.lexsort((records[:, plan.RANK], records[:, plan.WHEN]))]
        seen = np.flatnonzero(records[:, plan.KIND] == plan.OBSERVE)
        return records[: seen.max(initial=-1) + 1] if self.n_times else records

    def _most_pending(self, records: np.ndarray) -> int:
        doses = self.doses[records[records[:, plan.KIND] == plan.DOSE, plan.TARGET].astype(int)]
        lasting = doses[:, [plan.LAG, plan.EVERY, plan.DURATION]].any(axis=1)
        return int((records[:, plan.DELAY] >= 0).sum() + 2 * lasting.sum()) + 5

    @property
    def is_plain(self) -> bool:
        """Whether it holds only observations, breakpoints and single boluses, at known times."""
        known = self.n_times is not None and self.start_delay < 0 and not self.may_rest
        timing = self.doses[:, [plan.LAG, plan.EVERY, plan.RATE, plan.DURATION]]
        simple = (self.records[:, plan.KIND] <= plan.DOSE) & (self.records[:, plan.DELAY] < 0)
        return known and bool(simple.all()) and not timing.any()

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
        stated = self.start_delay, self.n_subjects, self.n_times, self.observes_first
        tables = self.records, self.first_record, self.starts, self.doses
        described = repr((stated, [table.shape for table in tables])).encode()
        return hashlib.sha256(described + b"".join(table.tobytes() for table in tables)).digest()


def is_constant_infusion(doses: np.ndarray) -> np.ndarray:
    return (doses[..., plan.HISTORY] != plan.NO_HISTORY) & (doses[..., plan.EVERY] == 0)
