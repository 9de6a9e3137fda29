"""Sparse LU factors in every lane, on the pattern that `sparsity` has worked out."""

from typing import Any

from pymc_igsmc.ode.integration.lanes import Lanes, Pointer, helper, integers_at, shift, spread


@helper
def factorise(
    plan: Any, jacobian: Pointer, diagonal: Lanes, factors: Pointer, row: Pointer
) -> None:
    """The factors of ``diagonal * I - J``, with the pivots inverted. ``row`` is scratch space.

    Lanes cannot pivot apart, so none does. A poor pivot shows in the error estimate, and the
    shorter step that follows makes the matrix diagonally dominant.
    """
    rows, columns = integers_at(plan.factor_rows), integers_at(plan.factor_columns)
    pivots, sources = integers_at(plan.factor_pivots), integers_at(plan.factor_sources)
    for i in range(plan.n_states):
        first, middle, last = rows[2 * i], rows[2 * i + 1], rows[2 * i + 2]
        for at in range(first, last):
            row[columns[at]] = 0.0 - jacobian[sources[at]] if sources[at] else spread(0.0)
        for at in range(first, middle):
            j = pivots[at]
            factors[at] = multiple = row[columns[at]] * factors[rows[2 * j + 1]]
            for above in range(rows[2 * j + 1] + 1, rows[2 * j + 2]):
                row[columns[above]] = row[columns[above]] - multiple * factors[above]
        factors[middle] = 1.0 / (row[columns[middle]] + diagonal)
        for at in range(middle + 1, last):
            factors[at] = row[columns[at]]


@helper
def substitute(plan: Any, factors: Pointer, x: Pointer, count: int) -> None:
    """Solve in place for ``count`` right-hand sides that follow each other.

    Each element waits for those before it, so three are solved side by side where there are.
    """
    size = plan.n_states
    rows, columns = integers_at(plan.factor_rows), integers_at(plan.factor_columns)
    for block in range(0, count - 2, 3):
        u = shift(x, block * size)
        v, w = shift(u, size), shift(u, 2 * size)
        for turn in range(2 * size):
            back = turn >= size
            edge = 4 * size - 1 - 2 * turn if back else 2 * turn
            middle = rows[edge | 1]
            i = columns[middle]
            a, b, c = u[i], v[i], w[i]
            for at in range(rows[edge] + back, rows[edge + 1]):
                factor, j = factors[at], columns[at]
                a, b, c = a - factor * u[j], b - factor * v[j], c - factor * w[j]
            if back:
                a, b, c = a * factors[middle], b * factors[middle], c * factors[middle]
            u[i], v[i], w[i] = a, b, c
    for block in range(count - count % 3, count):
        u = shift(x, block * size)
        for turn in range(2 * size):
            back = turn >= size
            edge = 4 * size - 1 - 2 * turn if back else 2 * turn
            middle = rows[edge | 1]
            a = u[columns[middle]]
            for at in range(rows[edge] + back, rows[edge + 1]):
                a = a - factors[at] * u[columns[at]]
            u[columns[middle]] = a * factors[middle] if back else a
