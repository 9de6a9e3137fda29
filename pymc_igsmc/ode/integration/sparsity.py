"""What the Jacobian's zeros save: directions to differentiate along, and elements to factorise."""

import numpy as np


class Sparsity:
    """The tables of `linear`, for a square pattern whose diagonal is set.

    States that never meet in one equation share a colour, so one directional derivative gives all
    their columns. The compressed Jacobian has one column for each colour, after an unused one,
    so that a source of zero can stand for an element that elimination fills in.
    """

    def __init__(self, pattern: np.ndarray) -> None:
        size = len(pattern)
        self.colours = _colours(pattern)
        self.n_colours = int(self.colours.max()) + 1
        order, filled = _eliminate(pattern)
        pivot_of_row, self.pivots = np.nonzero(filled[np.ix_(order, order)])
        states, self.columns = order[pivot_of_row], order[self.pivots]
        places = (1 + self.colours[self.columns]) * size + states
        self.sources = np.where(pattern[states, self.columns], places, 0)
        starts = np.searchsorted(pivot_of_row, np.arange(size))
        diagonals = np.flatnonzero(pivot_of_row == self.pivots)
        self.rows = np.append(np.column_stack([starts, diagonals]), len(states))


def _colours(pattern: np.ndarray) -> np.ndarray:
    colours = np.zeros(len(pattern), dtype=int)
    covered = np.zeros_like(pattern)  # by equation and colour
    for state in np.argsort(-pattern.sum(axis=0), kind="stable"):
        equations = np.flatnonzero(pattern[:, state])
        colours[state] = covered[equations].any(axis=0).argmin()
        covered[equations, colours[state]] = True
    return colours


def _eliminate(pattern: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Markowitz's order of the diagonal pivots, and the pattern with what that order fills in."""
    filled, left = pattern.copy(), np.ones(len(pattern), dtype=bool)
    in_row, in_column = filled.sum(axis=1), filled.sum(axis=0)
    order = []
    for _ in range(len(pattern)):
        pivot = np.where(left, (in_row - 1) * (in_column - 1), np.inf).argmin()
        order.append(pivot)
        left[pivot] = False
        below, beside = filled[:, pivot] & left, filled[pivot] & left
        new = ~filled[below] & beside
        filled[below] |= beside
        in_row[below] += new.sum(axis=1) - 1
        in_column += new.sum(axis=0) - beside
    return np.array(order), filled
