"""What the search has spent and found so far, and what follows from that for going on."""

from dataclasses import dataclass, field

import numpy as np

# Each phase, and the share of the budget by which it should be over.
PHASES = {"tempering": 0.12, "scouting": 0.5, "spreading": 0.6, "refining": 0.8, "sampling": 1.0}
# An optimum that few scouts reach shows a landscape in which a better one may be rarer still.
CONFIRMATIONS, _ENOUGH_AT_BEST = 10, 16
POOR_JUMP_RATE, FAIR_JUMP_RATE, _GOOD_JUMP_RATE = 0.05, 0.15, 0.3

_SAME_HEIGHT = 1.5
_FIRST_BATCH, _LARGEST_BATCH, _SCOUTS_A_PARAMETER, _MOST_SCOUTS = 96, 256, 40, 4096
_GROWTH = 0.7
_MOST_ROUNDS = 20


@dataclass
class SearchLog:
    """Plain values only. Work is in the nanoseconds of `Target.costs`, and is never timed."""

    budget: float
    work: float = 0.0
    phase: str = "tempering"
    steps: int = 0  # of this phase
    counts: dict[str, float] = field(default_factory=dict)  # since the last recorded stage
    is_loose: bool = True
    scout_cost: float = 0.0
    round_cost: float = 0.0
    best: float = -np.inf  # the highest log posterior that any scout reached
    heights: list[float] = field(default_factory=list)  # where the scouts from the prior ended
    # Rough log evidences, of the quick pass's cover and then of the optima's as it spreads.
    levels: list[float] = field(default_factory=list)
    # The log evidence, its error and the jump rate, of the quick pass and then of each round.
    estimates: list[list[float]] = field(default_factory=list)

    @property
    def progress(self) -> float:
        """It rises with every step, and stays below 1."""
        within = self.steps / (self.steps + (10 if self.phase == "tempering" else 2))
        return (list(PHASES).index(self.phase) + within) / len(PHASES)

    def count_step(self, ends_phase: bool) -> None:
        self.steps += 1
        if ends_phase:
            self.phase, self.steps = list(PHASES)[list(PHASES).index(self.phase) + 1], 0

    @property
    def left(self) -> float:
        """The work that this phase may yet do."""
        return PHASES[self.phase] * self.budget - self.work

    @property
    def next_batch(self) -> int:
        wanted = min(max(len(self.heights), _FIRST_BATCH), _LARGEST_BATCH)
        return int(min(wanted, self.left / (self.scout_cost + 1)))

    @property
    def at_best(self) -> np.ndarray:
        return np.flatnonzero(np.array(self.heights) > self.best - _SAME_HEIGHT)

    def is_scouted(self, size: int) -> bool:
        """Whether nearly all reached the best, or enough did and many more found no better."""
        n, at_best = len(self.heights), self.at_best
        if len(at_best) >= 0.9 * n or n >= _MOST_SCOUTS:
            return True
        return len(at_best) >= _ENOUGH_AT_BEST and n >= _SCOUTS_A_PARAMETER * size

    @property
    def is_spread(self) -> bool:
        is_growing = len(self.levels) < 3 or self.levels[-1] > self.levels[-2] + _GROWTH
        return not is_growing or self.left <= 0 or self.steps >= _MOST_ROUNDS

    @property
    def is_refined(self) -> bool:
        """Whether the reference is good, or has stopped getting better."""
        evidences, _, rates = np.transpose(self.estimates[1:])
        if rates[-1] >= _GOOD_JUMP_RATE or len(rates) >= _MOST_ROUNDS:
            return True
        if len(rates) > 1 and rates[-1] >= FAIR_JUMP_RATE:
            return bool(abs(evidences[-1] - evidences[-2]) < 0.5)
        return len(rates) > 6 and bool(
            rates[-3:].max() < 1.1 * rates[:-3].max()
            and np.median(evidences[-3:]) < np.median(evidences[-6:-3]) + 0.1
        )

    def scatter(self, last: float) -> float:
        """How much the evidence depends on the reference, if the rounds never made that good."""
        evidences, _, rates = np.transpose(self.estimates[1:][-3:])
        return float(np.median(np.abs(evidences - last))) if rates[-1] < FAIR_JUMP_RATE else 0.0

    def drift(self, last: float) -> float:
        """How far the evidence has fallen since any estimate, or else risen of late.

        Each earlier estimate is allowed three standard errors.
        """
        evidences, errors, _ = np.transpose(self.estimates)
        recent = int(np.clip((len(evidences) - 1) // 2, 1, 3))
        fall = (evidences - 3 * errors).max() - last
        rise = max(last - (evidences + 3 * errors)[-recent:].min(), 0)
        return float(-fall if fall > rise else rise)
