"""Getting a chain's statistics, warnings and progress through PyMC's hooks to the user."""

import logging
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from rich.progress import TextColumn
from rich.table import Column

from pymc_igsmc.results.diagnostics import SamplingWarning
from pymc_igsmc.results.storage import padded_length
from pymc_igsmc.smc.search.phases import Search

logger = logging.getLogger("pymc.igsmc")


class Beta(float):
    """The progress bar is given beta alone, so what its columns show rides along on it.

    During the search the number itself is the progress, and ``power`` is beta.
    """

    accept_rate = power = np.nan
    phase = "tempering"

    @classmethod
    def of(cls, beta: float, stages: list[dict[str, float]], search: Search | None) -> "Beta":
        carrier = cls(beta if search is None else beta + (1 - beta) * search.log.progress)
        carrier.power = beta
        if search is not None:
            carrier.phase = search.log.phase
        if stages:
            carrier.accept_rate = stages[-1]["accept_rate"]
        return carrier


class ProgressColumns:
    """The hooks by which PyMC asks a kernel what its progress bar shows."""

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list, dict[str, list]]:
        columns = [
            TextColumn("{task.fields[phase]}", table_column=Column("Phase", ratio=2)),
            TextColumn("{task.fields[beta]:.4g}", table_column=Column("Beta", ratio=1)),
            TextColumn("{task.fields[accept_rate]:.2f}", table_column=Column("Accept", ratio=1)),
        ]
        first = {"phase": Beta.phase, "beta": 0.0, "accept_rate": np.nan}
        return columns, {name: [value] * n_chains for name, value in first.items()}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[dict], dict]]:
        def update(stats: dict[str, Any]) -> dict[str, Any]:
            beta = stats.get("beta", 0.0)
            return {
                "phase": getattr(beta, "phase", Beta.phase),
                "beta": float(getattr(beta, "power", beta)),
                "accept_rate": getattr(beta, "accept_rate", np.nan),
            }

        return (update,)


class Columns(dict):
    """Whole columns of statistics, of which ``items`` gives one element at a time.

    PyMC appends each item to a list for its name, and can only save those lists if every chain's
    are equally long. So a chain reports nothing until its end, and then padded columns.
    """

    def items(self) -> Iterator[tuple[str, Any]]:  # type: ignore[override]
        return ((name, value) for name, column in super().items() for value in column)

    @classmethod
    def of(cls, stages: list[dict[str, float]], final: dict[str, float]) -> "Columns":
        """Values that belong to the whole run fill their columns from the last stage on."""
        count, length = len(stages), padded_length(len(stages))
        columns = {
            name: [stage[name] for stage in stages] + [np.nan] * (length - count)
            for name in stages[0]
        }
        for name, value in final.items():
            columns[name] = [np.nan] * (count - 1) + [float(value)] * (length - count + 1)
        return cls(columns)


def deliver(settings: dict[str, Any], notes: list[str], messages: list[str]) -> dict[str, Any]:
    for note in notes:
        logger.warning(note)
    for message in messages:
        warnings.warn(message, SamplingWarning, stacklevel=2)
    return settings


class WorkerSettings(dict):
    """A worker's settings, which deliver its messages when the parent process unpickles them.

    A warning raised in the worker would never reach the user's filters or notebook.
    """

    def __init__(self, settings: dict[str, Any], notes: list[str], messages: list[str]) -> None:
        super().__init__(settings)
        self._messages = notes, messages

    def __reduce__(self) -> tuple:
        return deliver, (dict(self), *self._messages)
