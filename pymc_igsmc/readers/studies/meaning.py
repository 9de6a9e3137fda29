"""What each record means: the defaults for what is absent, and what cannot be."""

import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from pymc_igsmc.ode.schedule.study import DOSES, RESETS
from pymc_igsmc.ode.schedule.times import grain, precedes
from pymc_igsmc.readers.studies.cells import Cells
from pymc_igsmc.readers.studies.columns import key
from pymc_igsmc.readers.studies.text import listed

MAX_ADDL = 100_000


class Records:
    """``columns`` are the standard ones, filled in. ``order`` brings each subject's together."""

    def __init__(self, cells: Cells, places: dict[str, int]) -> None:
        self._cells, self._places, self._length = cells, places, len(cells.index)
        time = self._numbers("TIME", np.nan)
        self._refuse(np.isnan(time), "TIME", "Every record needs a time.")
        ids = (
            cells.labels(places["ID"], exact=True) if "ID" in places else pd.Series(1, cells.index)
        )
        self._refuse(ids.isna(), "ID", "Repeat the subject's ID in each of its records.")
        if ids.dtype == object:
            summary = ids.astype(str).str.lower().isin(["total", "sum", "mean", "average"])
            self._refuse(summary, "ID", "Remove the rows that sum up the others.")
        evid, cmt = self._kinds()
        mdv, dv, cens = self._observations(evid)
        self.columns = {"ID": ids, "TIME": time, "EVID": evid, "MDV": mdv, "DV": dv, "CMT": cmt}
        self.columns |= self._doses(evid)
        self.columns["DVID"] = cells.labels(places["DVID"]) if "DVID" in places else 1
        self.columns["CENS"] = cens
        if "LIMIT" in places:
            self.columns["LIMIT"] = self._numbers("LIMIT", np.nan, mdv == 0)
        self.order = self._ordered(ids, time, evid)

    def _numbers(self, name: str, default: float, used: Any = True) -> np.ndarray:
        if name not in self._places:
            return np.full(self._length, float(default))
        values = self._cells.numbers(self._places[name], used)
        return np.where(np.isnan(values) | ~np.asarray(used), default, values)

    def _codes(
        self, name: str, allowed: Collection[int], advice: str, used: Any = True
    ) -> np.ndarray:
        values = self._numbers(name, 0, used)
        self._refuse(~np.isin(values, list(allowed)), name, advice)
        return values.astype(int)

    def _refuse(self, wrong: Any, name: str, advice: str) -> None:
        def reason(at: int) -> str:
            if name not in self._places:
                return f"there is no column {name}. {advice}"
            cell = self._cells.cell(self._places[name], at)
            column = self._cells.header[self._places[name]]
            return f"{column} is {'empty' if cell is None else cell}. {advice}"

        self._cells.refuse(wrong, reason)

    def _kinds(self) -> tuple[np.ndarray, pd.Series]:
        """EVID and CMT."""
        amount, evid = self._numbers("AMT", 0), self._numbers("EVID", np.nan)
        is_steady = "SS" in self._places and (self._numbers("SS", 0) > 0) & (
            self._numbers("RATE", 0) != 0
        )
        doses = (amount != 0) | is_steady
        if "DV" in self._places:
            measured = np.nan_to_num(self._cells.parsed(self._places["DV"])[0]) != 0
            both = np.isnan(evid) & doses & measured & (self._numbers("MDV", 0) == 0)
            self._refuse(
                both,
                "AMT",
                "The record has an observed value too. Give the dose and the observation a record "
                'each, or, if this column is no dose, pass columns={"AMT": None}.',
            )
        evid = np.where(np.isnan(evid), doses, evid)
        # nlmixr's older code for a bolus is a hundred times the compartment, plus one.
        coded = np.where((evid % 100 == 1) & (evid > 100) & (evid < 10_000), evid // 100, 0)
        evid = np.where(coded, 1, evid)
        self._refuse(
            ~np.isin(evid, range(5)),
            "EVID",
            "It must be 0 (an observation), 1 (a dose), 2 (neither), 3 (a reset) or 4 (a reset "
            "and a dose).",
        )
        is_dose = np.isin(evid, DOSES)
        if "AMT" in self._places and key(self._cells.header[self._places["AMT"]]) != "DOSE":
            self._refuse(
                ~is_dose & (amount != 0),
                "AMT",
                "Its EVID says that it is no dose. Correct one of them.",
            )
        return evid.astype(int), self._compartments(coded)

    def _compartments(self, coded: np.ndarray) -> pd.Series:
        index = self._cells.index
        if "CMT" not in self._places:
            return pd.Series(np.maximum(coded, 1).astype(int), index)
        values, named = self._cells.parsed(self._places["CMT"])
        values = np.nan_to_num(values)
        self._refuse(
            values < 0,
            "CMT",
            "Switching a compartment off is not supported. Empty it with an ig.Event.",
        )
        self._refuse(
            (values % 1 != 0) | (values > 10**6),
            "CMT",
            "It must be a compartment's number or a state's name.",
        )
        self._refuse(
            (coded > 0) & (values > 0) & (values != coded),
            "CMT",
            "Its EVID names another compartment.",
        )
        numbers = pd.Series(np.where(values > 0, values, np.maximum(coded, 1)).astype(int), index)
        if not named.any():
            return numbers
        return numbers.astype(object).where(~named, self._cells.labels(self._places["CMT"]))

    def _observations(self, evid: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """MDV, DV and CENS."""
        stated = self._numbers("MDV", np.nan)
        self._codes("MDV", (0, 1, 2, 100, 101), "It must be 0, or 1 to leave the value out.")
        wanted = (evid == 0) & ~(stated > 0)
        dv = self._numbers("DV", np.nan, wanted)
        cens = self._codes(
            "CENS", (-1, 0, 1), "It must be 1 below a limit, -1 above one, or 0.", wanted
        )
        # A table without any value is a design to simulate.
        empty = wanted & np.isnan(dv) & (cens == 0) & ~np.isnan(dv).all()
        self._refuse(
            empty & (stated == 0), "DV", "MDV says that it was observed. Give the value, or MDV 1."
        )
        if empty.any() and "EVID" in self._places:
            lines = listed(self._cells.index[empty].tolist(), self._cells.index.name)
            warnings.warn(
                f"{self._cells.source}: the observations on {lines} have no value, and are not "
                "among study.observations. Give them MDV 1 to say so.",
                stacklevel=4,
            )
        return (~wanted | empty).astype(int), dv, cens

    def _doses(self, evid: np.ndarray) -> dict[str, np.ndarray]:
        is_dose = np.isin(evid, DOSES)
        amount = self._numbers("AMT", np.nan, is_dose)
        rate, duration, every, more = (
            self._numbers(x, 0, is_dose) for x in ("RATE", "DUR", "II", "ADDL")
        )
        steady = self._codes(
            "SS", range(4), "It must be 0, 1 (replace the state) or 2 (add to it).", is_dose
        )
        constant = (
            (steady > 0) & (np.nan_to_num(amount) == 0) & (every == 0) & ((rate > 0) | (rate == -1))
        )
        self._refuse((evid == 1) & np.isnan(amount) & ~constant, "AMT", "A dose needs an amount.")
        amount = np.nan_to_num(amount)
        for name, values in (("AMT", amount), ("DUR", duration), ("II", every), ("ADDL", more)):
            self._refuse(values < 0, name, "It must not be negative.")
        self._refuse(
            (rate < 0) & (rate != -1) & (rate != -2),
            "RATE",
            "It must be a rate, 0 for a bolus, or -1 or -2 for the model's rate or duration.",
        )
        disagree = (rate != 0) & (duration > 0) & ~np.isclose(rate * duration, amount, rtol=1e-3)
        self._refuse(
            disagree, "DUR", "With the RATE, that is not the amount. Give only one of them."
        )
        self._refuse(more % 1 != 0, "ADDL", "It must be a whole number of further doses.")
        self._refuse(
            more > MAX_ADDL,
            "ADDL",
            f"The limit is {MAX_ADDL:,}. For a dose that has always been given, use SS 1.",
        )
        lacking = (every == 0) & ((more > 0) | ((steady > 0) & ~constant))
        self._refuse(lacking, "II", "A dose with ADDL or SS needs the time between its repeats.")
        return {
            "AMT": amount,
            "RATE": rate,
            "DUR": np.where(rate == 0, duration, 0),
            "II": every,
            "ADDL": more.astype(int),
            "SS": steady,
        }

    def _ordered(self, ids: pd.Series, time: np.ndarray, evid: np.ndarray) -> np.ndarray:
        owners = pd.factorize(ids)[0]
        order = np.argsort(owners, kind="stable")
        before = np.arange(self._length)
        same = np.flatnonzero(np.diff(owners[order]) == 0)
        before[order[same + 1]] = order[same]
        backwards = precedes(time, time[before], grain(time))
        apart = before < np.arange(self._length) - 1

        def reason(at: int) -> str:
            index = self._cells.index
            advice = (
                "If this is another subject, give it an ID of its own; if not, sort its records."
                if apart[at]
                else "Sort its records by time, or give this one EVID 3 or 4 if it starts afresh."
            )
            return (
                f"time runs backwards for subject {ids.iloc[at]}, to {time[at]:g} from "
                f"{time[before[at]]:g} on {index.name} {index[before[at]]}. {advice}"
            )

        self._cells.refuse(backwards & ~np.isin(evid, RESETS), reason)
        return order
