"""``read_study``."""

import os
import warnings
from collections.abc import Mapping

import pandas as pd

from pymc_igsmc.checks import choice
from pymc_igsmc.ode.schedule.study import Study
from pymc_igsmc.readers.studies import columns as standard
from pymc_igsmc.readers.studies.cells import Cells
from pymc_igsmc.readers.studies.meaning import Records
from pymc_igsmc.readers.studies.text import MAX_RECORDS, listed, read_cells


def read_study(
    source: str | os.PathLike | pd.DataFrame,
    *,
    columns: Mapping[str, str | None] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Study:
    """Read a study's dosing and observation records, in the style of NONMEM, Monolix or nlmixr.

    Give the result to `ODE` in place of the times. Its ``subjects`` and ``observations`` are
    DataFrames in the order of the ODE's subjects and of ``ode(y0, theta)[ode.mask]``.

    Parameters
    ----------
    source
        The path of a text file, or a DataFrame.
    columns
        The file's name for a standard column that is not recognised, as in ``{"DV": "cp"}``. None
        says that there is no such column, whatever one may be called.
    encoding
        The file's encoding, if it has no byte-order mark and is neither UTF-8 nor UTF-16.
    decimal
        "." or ",", where the numbers leave it open.
    """
    given = standard.checked(columns)
    decimal = None if decimal is None else choice("decimal", decimal, (".", ","))
    if isinstance(source, pd.DataFrame):
        name, table, delimiter = "The DataFrame", _from_frame(source), ""
    elif isinstance(source, str | os.PathLike):
        name, (table, delimiter) = os.fspath(source), read_cells(source, encoding, given)
    else:
        raise TypeError(f"source must be a path or a DataFrame, not {type(source).__name__}.")
    table = _without_ignored(table, name)
    header = list(table.columns)
    standard.refuse_absent(header, given, name)
    places = standard.standard_columns(header, given)
    _check_header(header, places, name)
    if table.empty:
        raise ValueError(f"{name} has no records.")

    cells = Cells(table, name, decimal, delimiter)
    records = Records(cells, places)
    found, covariates = dict(records.columns), []
    for place, column in enumerate(header):
        is_standard = place in places.values()
        if not column or (is_standard and standard.key(column) in found):
            continue
        # A column under another spelling stays under its own name too.
        own = cells.labels(place)
        column = column if column not in found else f"{column} (as given)"
        found[column] = own
        covariates += [column] * (not is_standard or standard.key(column) == "DOSE")
    joined = pd.DataFrame(found, index=table.index).iloc[records.order]
    return Study(joined, covariates, gives_rates="RATE" in places or "DUR" in places)


def _from_frame(frame: pd.DataFrame) -> pd.DataFrame:
    if len(frame) > MAX_RECORDS:
        raise ValueError(
            f"The DataFrame has {len(frame):,} records, and the limit is {MAX_RECORDS:,}."
        )
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    table = (frame.reset_index(levels) if levels else frame).rename(
        columns=lambda x: str(x).strip()
    )
    return table.set_axis(pd.RangeIndex(len(table), name="row")).dropna(how="all")


def _without_ignored(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Leave out what NONMEM's column C or Monolix's column IGNORE marks."""
    for place, column in enumerate(table.columns):
        marks = {"C": ("C", "c"), "IGNORE": ("1", "1.0")}.get(standard.key(column))
        ignored = table.iloc[:, place].astype(str).isin(marks) if marks else None
        if ignored is not None and ignored.any():
            lines = listed(table.index[ignored].tolist(), table.index.name)
            warnings.warn(
                f"{name}: the records on {lines} are marked in the column {column}, and were "
                "left out.",
                stacklevel=3,
            )
            table = table[~ignored]
    return table


def _check_header(header: list[str], places: dict[str, int], name: str) -> None:
    if "TIME" not in places:
        raise ValueError(
            f"{name} has no column TIME among {', '.join(header)}. Say which one it is with "
            'columns={"TIME": ...}.'
        )
    keys = list(map(standard.key, header))
    for place, column in enumerate(header):
        twice = keys.count(keys[place]) if place in places.values() else header.count(column)
        if column and twice > 1:
            raise ValueError(f"{name} has {twice} columns called {column}. Rename or remove one.")
