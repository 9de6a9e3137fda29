"""From Fisher information to combinations of parameters that a modeller can read.

Everything here is in units of the prior's spread, where the prior's metric is the identity. An
eigenvalue ``x`` of the information then means that the data shrink that direction's standard
deviation by ``1 / sqrt(1 + x)``, which we call the ratio.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

CONSTRAINED_BELOW = 1 / 3
FREE_ABOVE = 0.8
_NEGLIGIBLE = 0.02


class Combination(NamedTuple):
    weights: np.ndarray
    ratio: float


def ratios(information: np.ndarray) -> np.ndarray:
    """Along the eigenvectors, the least constrained first."""
    return (1 + np.maximum(np.linalg.eigvalsh(information), 0)) ** -0.5


def hidden_ridges(information: np.ndarray) -> float:
    """How many more directions the mean over draws constrains than single draws do.

    A ridge that bends points another way at each draw, so the mean has information along all.
    """
    free = (ratios(information) ** 2).sum(axis=1).mean()
    return float(free - (ratios(information.mean(axis=0)) ** 2).sum())


def unevenness(information: np.ndarray) -> float:
    """Zero if the information is the same at every draw. Unlike `hidden_ridges`, it has no cap."""
    return float(np.log(ratios(information)).sum(axis=1).mean()) - float(
        np.log(ratios(information.mean(axis=0))).sum()
    )


def combinations(information: np.ndarray, spread: np.ndarray) -> list[Combination]:
    """As many combinations as parameters, with weights back in the parameters' own units.

    Eigenvectors with like eigenvalues mix unrelated parameters at random. So they only serve to
    split the space in three by the ratio, and each part gets a basis with few terms.
    """
    values, vectors = np.linalg.eigh(information)
    ratio = (1 + np.maximum(values, 0)) ** -0.5
    root = vectors * ratio  # of the posterior's covariance
    strong, free = ratio < CONSTRAINED_BELOW, ratio > FREE_ABOVE

    def ratio_of(row: np.ndarray) -> float:
        return float(np.linalg.norm(row @ root) / np.linalg.norm(row))

    def pruned(row: np.ndarray) -> np.ndarray:
        limit = CONSTRAINED_BELOW if ratio_of(row) < CONSTRAINED_BELOW else FREE_ABOVE
        limit = min(limit, 1.5 * ratio_of(row))
        for i in np.argsort(np.abs(row))[:-1]:
            shorter = np.where(np.arange(len(row)) == i, 0, row)
            if abs(row[i]) < _NEGLIGIBLE or ratio_of(shorter) < limit:
                row = shorter
        return row

    tight, pivots = _echelon(vectors[:, strong].T)
    loose = vectors[:, ~strong & ~free].T
    loose, _ = _echelon(loose - loose[:, pivots] @ tight)
    found = [Combination(row / spread, ratio_of(row)) for row in map(pruned, [*tight, *loose])]
    # What is free is a way to move, and so scales with the spread and not against it. Along the
    # ridge of a * b that is always a / b, whatever the two priors.
    for row in _echelon(vectors[:, free].T)[0]:
        along = float(np.linalg.norm(row) / np.linalg.norm(row @ vectors / ratio))
        found.append(Combination(np.where(np.abs(row) < 5 * _NEGLIGIBLE, 0, row) * spread, along))
    return sorted(found, key=lambda combination: combination.ratio)


def _echelon(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis of the same span in which each row has a column to itself, and those columns."""
    if not len(rows):
        return rows, np.zeros(0, int)
    # The slight tilt settles ties the same way in every run.
    tilted = rows * np.linspace(1, 0.99, rows.shape[1])
    pivots = np.sort(qr(tilted, pivoting=True, mode="r")[1][: len(rows)])
    return np.linalg.solve(rows[:, pivots], rows), pivots


def normalised(weights: np.ndarray, logged: np.ndarray) -> np.ndarray:
    """Scaled so that the first is positive, and that powers are small integers if they can be."""
    used = weights[weights != 0]
    if not logged[weights != 0].all():
        return weights / used[0]
    smallest = used / np.abs(used).min()
    whole = np.abs(smallest).max() < 4.5 and np.allclose(smallest, smallest.round(), 0.05, 0)
    return weights * np.sign(used[0]) / (np.abs(used).min() if whole else np.abs(used).max())


def in_words(weights: np.ndarray, logged: np.ndarray, names: Sequence[str]) -> str:
    """Such as ``a * b^2 / c`` if every parameter is on the log scale, or else ``a - 2 * b``."""
    terms = [(names[i], weights[i], logged[i]) for i in np.flatnonzero(weights).tolist()]
    product, words = all(log for _, _, log in terms), []
    for name, weight, log in sorted(terms, key=lambda term: product and term[1] < 0):
        size = abs(weight)
        size = round(size) if abs(size - round(size)) < 0.05 * size < 0.25 else size
        size = float(f"{size:.2g}")
        if product:
            words += ["*" if weight > 0 else "/", name if size == 1 else f"{name}^{size:g}"]
        else:
            term = f"log({name})" if log else name
            words += ["+" if weight > 0 else "-", term if size == 1 else f"{size:g} * {term}"]
    return " ".join(words[1:])
