"""Finding the subjects numerically, from which summands of the density each coordinate moves."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_igsmc.smc.subjects.grouping import Grouping, agree

MOST_SHARED, MOST_OWN = 60, 20
_ATTEMPTS = 10
_POINTS = 16
_NUMBERS_IN_A_BLOCK = 1_000_000

# From positions to the summands, as (summands, points).
Summands = Callable[[np.ndarray], np.ndarray]


class Structure(NamedTuple):
    """``owners`` has each summand's subject, or the number of subjects if it has none."""

    grouping: Grouping
    owners: np.ndarray


def find_structure(
    summands: Summands, points: np.ndarray, variables: Sequence[slice], least_subjects: int
) -> Structure | None:
    """``points`` are prior draws. A variable is shared, or split among the subjects, as a whole.

    A summand can be flat in a coordinate at one point, so a grouping that fails its test is
    revised with what further points show.
    """
    rng = np.random.default_rng(0)
    totals = summands(points).sum(axis=0)
    possible = np.flatnonzero(np.isfinite(totals))
    if len(possible) < 2:
        return None
    points = points[possible[np.argsort(-totals[possible])[:_POINTS]]]
    nudges = 0.05 * points.std(axis=0) + 1e-6
    touches = None
    for point in points[:_ATTEMPTS]:
        if (more := _touches(summands, point, nudges)) is None:
            return None
        touches = more if touches is None else touches + more
        grouping = _best_grouping(touches, variables)
        if grouping is None or len(grouping.own) < least_subjects:
            return None
        found = Structure(grouping, _owners(summands, points, grouping))
        if _is_separable(summands, points, found, rng):
            return found
    return None


def _changed(summands: Summands, base: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """(moved points, summands)."""
    values = summands(np.vstack([base, moved])).T
    with np.errstate(invalid="ignore"):
        return ~(np.abs(values[1:] - values[0]) <= 1e-11 * (1 + np.abs(values[0])))


def _touches(summands: Summands, point: np.ndarray, nudges: np.ndarray) -> sparse.csr_array | None:
    """(coordinates, summands), or None as soon as too many coordinates reach too far."""
    size, blocks, n_wide = len(point), [], 0
    step = int(np.clip(_NUMBERS_IN_A_BLOCK // size, 16, 128))
    for start in range(0, size, step):
        moved = point + nudges * np.eye(min(step, size - start), size, start)
        changed = _changed(summands, point, moved)
        n_wide += int(np.count_nonzero(changed.mean(axis=1) > 0.5))
        if n_wide > MOST_SHARED:
            return None
        blocks.append(sparse.csr_array(changed))
    return sparse.vstack(blocks, format="csr")


def _best_grouping(touches: sparse.csr_array, variables: Sequence[slice]) -> Grouping | None:
    """That with the fewest coordinates in a move: the shared ones, and the largest subject's."""
    size, reach = touches.shape[0], np.diff(touches.indptr)

    def split(chosen: Iterable[slice]) -> tuple[int, np.ndarray, np.ndarray]:
        is_shared = np.zeros(size, bool)
        for at in chosen:
            is_shared[at] = True
        rows = touches[np.flatnonzero(~is_shared)]
        graph = sparse.bmat([[None, rows], [rows.T, None]])
        labels = connected_components(graph, directed=False)[1][: rows.shape[0]]
        return is_shared.sum() + np.bincount(labels).max(), is_shared, labels

    filled = [at for at in variables if at.stop > at.start]
    ordered = sorted(filled, key=lambda at: (at.stop - at.start, -reach[at].mean()))
    n_candidates = np.searchsorted(np.cumsum([x.stop - x.start for x in ordered]), 2 * MOST_SHARED)
    counts = range(min(int(n_candidates) + 1, len(ordered)))
    chosen = ordered[: min(counts, key=lambda count: split(ordered[:count])[0])]
    best = split(chosen)
    for at in chosen[::-1]:
        fewer = [other for other in chosen if other != at]
        if (candidate := split(fewer))[0] <= best[0]:
            chosen, best = fewer, candidate
    _, is_shared, labels = best
    sizes = np.bincount(labels)
    if not 0 < is_shared.sum() <= MOST_SHARED or sizes.max() > MOST_OWN:
        return None
    own = np.full((len(sizes), sizes.max()), -1)
    coordinates = np.flatnonzero(~is_shared)[np.argsort(labels, kind="stable")]
    own[np.arange(sizes.max()) < sizes[:, None]] = coordinates
    return Grouping(np.flatnonzero(is_shared), own)


def _owners(summands: Summands, points: np.ndarray, grouping: Grouping) -> np.ndarray:
    """Move the subjects whose number has some bit set, then the others, and read the numbers off.

    The last round moves them to NaN. That also claims what a subject's parameters enter without
    changing it, such as an observation before the first dose.
    """
    n = len(grouping.own)
    values = 2 ** np.arange(max(n - 1, 1).bit_length())
    is_set = (grouping.subject_of & values[:, None]) > 0
    moving = np.vstack([is_set, ~is_set]) & (grouping.subject_of < n)
    owners = np.full(len(summands(points[:1])), n)
    others = [*np.roll(points, 1, axis=0), np.nan]
    for base, other in zip([*points, points[0]], others, strict=True):
        by_set, by_clear = np.split(_changed(summands, base, np.where(moving, other, base)), 2)
        is_new = (by_set != by_clear).all(axis=0) & (owners == n)
        owners[is_new] = np.minimum(values @ by_set[:, is_new], n)
    return owners


def _is_separable(
    summands: Summands, points: np.ndarray, found: Structure, rng: np.random.Generator
) -> bool:
    """Whether a summand keeps its value when other subjects than its own are exchanged."""
    grouping, n = found.grouping, len(found.grouping.own)
    points = np.tile(points, (2, 1))
    exchanged = rng.random((len(points), n + 1)) < rng.random((len(points), 1))
    exchanged[:, n] = False
    others = np.where(grouping.subject_of < n, np.roll(points, 1, axis=0), points)
    mixed = np.where(exchanged[:, grouping.subject_of], others, points)
    before, after, between = (possible(summands(x).T) for x in (points, others, mixed))
    expected = np.where(exchanged[:, found.owners], after, before)
    return bool(agree(between, expected).all())


def possible(log_densities: np.ndarray) -> np.ndarray:
    """NaN and infinity count as zero density."""
    return np.where(log_densities < np.inf, log_densities, -np.inf)
