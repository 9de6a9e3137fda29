"""The function of a population that the sampler is handed. It holds programs and no graph."""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_igsmc.geometry.layout import Layout
from pymc_igsmc.graph.program import Program
from pymc_igsmc.smc.population import Detail, Population

# The axes of differentiation that each level's field has.
N_AXES = dict(zip(Detail, (0, 1, 2, 3, 2, 4), strict=True))

_NUMBERS_IN_A_BLOCK = 8_000_000
_NANOSECONDS_IN_A_BLOCK = 10e6
_SMALLEST_BLOCK, _LARGEST_BLOCK = 64, 1024


@cache
def _keep_freed_memory() -> None:
    """After glibc frees one large array, it stops handing smaller ones back to the system.

    Getting those pages again for every block would take as long as the arithmetic.
    """
    np.empty(32_000_000, np.uint8)


class Recorded(NamedTuple):
    """The program's outputs are which solves failed, then each level's prior and likelihood."""

    program: Program
    rank: int


class Evaluator:
    def __init__(self, layout: Layout, recorded: dict[Detail, Recorded]) -> None:
        self.layout = layout
        self.recorded = recorded

    def cost(self, detail: Detail) -> float:
        """Roughly the nanoseconds that a particle takes."""
        return self.recorded[detail].program.cost

    def blocks(self, n: int, detail: Detail) -> list[slice]:
        """Equal blocks that bound the memory, and are worth sending to another core.

        They depend on the model alone, so the draws are the same however blocks are run.
        """
        by_time = np.clip(
            _NANOSECONDS_IN_A_BLOCK / (self.cost(detail) + 1), _SMALLEST_BLOCK, _LARGEST_BLOCK
        )
        size = max(min(by_time, _NUMBERS_IN_A_BLOCK / self.recorded[detail].program.peak_size), 1)
        count = int(np.ceil(n / size))
        ends = np.linspace(0, n, count + count % 2 * (count > 1) + 1).round().astype(int).tolist()
        return [slice(start, end) for start, end in pairwise(ends) if end > start]

    def __call__(self, position: np.ndarray, detail: Detail) -> Population:
        blocks = self.blocks(len(position), detail)
        return Population.concatenate([self.block(position[rows], detail) for rows in blocks])

    def block(self, position: np.ndarray, detail: Detail) -> Population:
        """NaN becomes zero density. A derivative that is not finite becomes zero.

        That is still a function of the position alone, which is all that the accept step needs.
        """
        _keep_freed_memory()
        program, rank = self.recorded[detail]
        n, size = len(position), self.layout.n_continuous
        failed, *outputs = program(*self.layout.program_inputs(position, rank))
        fields = {}
        for level in map(Detail, range(detail + 1)):
            field = fields[level.field] = np.empty((n, 2) + (size,) * N_AXES[level])
            for part, output in enumerate(outputs[2 * level : 2 * level + 2]):
                own = output.reshape(output.shape[: N_AXES[level]] + output.shape[-1:])
                field[:, part] = np.moveaxis(own, -1, 0)
            if level and not np.isfinite(field).all():
                field[~np.isfinite(field.reshape(n, 2, -1)).all(axis=-1)] = 0

        value, outcome = fields["value"], np.zeros(n, np.int8)
        possible = np.isfinite(value[:, 0]) & np.isfinite(position).all(axis=1)
        outcome[possible & ~(value[:, 1] < np.inf)] = Population.LIKELIHOOD_NAN
        outcome[(value[:, 0] != -np.inf) & failed.ravel()] = Population.SOLVE_FAILED
        value[outcome != Population.EVALUATED, 1] = -np.inf
        value[~possible] = -np.inf
        details = np.full(n, detail, np.int8)
        return Population(position=position.copy(), detail=details, outcome=outcome, **fields)
