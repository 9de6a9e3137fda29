"""A mixture fitted to particles, to propose from and to bridge to the posterior."""

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.special import gammaln

from pymc_igsmc.smc import linalg

# A share of each component is a Student-t, which keeps importance weights bounded in the tails.
_HEAVY_SHARE = 0.1
_HEAVY_DOF = 3.0
_SIZES = (3, 8)
_ITERATIONS = 8
_MOST_POINTS = 2000


class _Components:
    """Normal components, in coordinates that the whole sample whitens.

    Points come as columns with a last row of ones, so one matrix product serves all components.
    """

    def __init__(self, weights: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> None:
        self.weights, self.means = weights, means
        self.factors, log_determinants = linalg.cholesky(covariances)
        inverses = np.linalg.inv(self.factors)
        self._whitening = np.concatenate([inverses, -inverses @ means[:, :, None]], axis=2)
        self.log_heights = (np.log(weights) - log_determinants)[:, None]

    def distances(self, columns: np.ndarray) -> np.ndarray:
        """Squared distances, as (components, points)."""
        whitened = self._whitening.reshape(-1, len(columns)) @ columns
        whitened = whitened.reshape(*self.means.shape, columns.shape[1])
        return np.einsum("kin,kin->kn", whitened, whitened)

    def assign(self, columns: np.ndarray) -> tuple[np.ndarray, float]:
        """Each component's share of each point, and the mean log density up to a constant."""
        terms = self.log_heights - self.distances(columns) / 2
        top = terms.max(axis=0)
        shares = np.exp(np.maximum(terms - top, -100))
        total = shares.sum(axis=0)
        return shares / total, float((top + np.log(total)).mean())


def _estimate(columns: np.ndarray, shares: np.ndarray, n_effective: int) -> _Components:
    size, n = len(columns) - 1, columns.shape[1]
    moments = (shares[:, None] * columns).reshape(-1, n) @ columns.T
    counts = moments[size :: size + 1, size]
    kept = counts >= min(4 * n / n_effective, counts.max())
    moments = moments.reshape(-1, size + 1, size + 1)[kept] / counts[kept, None, None]
    means, weights = moments[:, size, :size], counts[kept] / counts[kept].sum()
    own = moments[:, :size, :size] - means[:, :, None] * means[:, None]
    # Small components borrow their shape, but not their size, from the others.
    pooled = np.einsum("k,kij->ij", weights, own) + 1e-12 * np.eye(size)
    sizes = np.abs(np.einsum("kij,ij->k", own, np.linalg.inv(pooled))) / size + 1e-6
    borrowed = (size / (size + weights * n_effective))[:, None, None]
    return _Components(
        weights, means, (1 - borrowed) * own + borrowed * sizes[:, None, None] * pooled
    )


def _seeds(columns: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Assign points to centres that are chosen far apart, as k-means++ does."""
    distances = np.full((count, columns.shape[1]), np.inf)
    chances = np.ones(columns.shape[1])
    for k in range(count):
        totals = np.cumsum(chances)
        centre = columns[:, np.searchsorted(totals, rng.random() * totals[-1]), None]
        distances[k] = ((columns - centre) ** 2).sum(axis=0)
        chances = distances.min(axis=0)
    return (distances.argmin(axis=0) == np.arange(count)[:, None]).astype(float)


class Mixture:
    """Fitted by EM, with as many components as Akaike's criterion supports."""

    def __init__(self, points: np.ndarray, rng: np.random.Generator) -> None:
        points = points[:: -(-len(points) // _MOST_POINTS)]
        size, n_effective = points.shape[1], linalg.n_distinct(points)
        self._centre, self._factor = points.mean(axis=0), linalg.covariance_factor(points)
        self._inverse = dtrtri(self._factor, lower=True)[0]
        columns = self._whiten(points)
        self._components = _Components(np.ones(1), np.zeros((1, size)), np.eye(size)[None])
        penalty = (size + 1) * (size + 2) / 2 / n_effective
        best = self._components.assign(columns)[1] - penalty
        for count in _SIZES:
            if n_effective < 3 * count * (size + 2):
                break
            shares = _seeds(columns, count, rng)
            for _ in range(_ITERATIONS):
                components = _estimate(columns, shares, n_effective)
                shares, score = components.assign(columns)
            score -= penalty * len(shares)
            if not score > best:
                break
            self._components, best = components, score

    def _whiten(self, points: np.ndarray) -> np.ndarray:
        columns = np.ones((len(self._centre) + 1, len(points)))
        np.matmul(self._inverse, (points - self._centre).T, out=columns[:-1])
        return columns

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        components = self._components
        points = rng.standard_normal((n, len(self._centre)))
        heavy = np.flatnonzero(rng.random(n) < _HEAVY_SHARE)
        points[heavy] *= np.sqrt(_HEAVY_DOF / rng.chisquare(_HEAVY_DOF, (len(heavy), 1)))
        parts = np.split(points, np.cumsum(rng.multinomial(n, components.weights))[:-1])
        for part, mean, factor in zip(parts, components.means, components.factors, strict=True):
            part[:] = mean + part @ factor.T
        return self._centre + points.take(rng.permutation(n), axis=0) @ self._factor.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        size, dof = len(self._centre), _HEAVY_DOF
        distances = self._components.distances(self._whiten(points))
        heights = self._components.log_heights - np.log(np.diag(self._factor)).sum()
        light = np.log(1 - _HEAVY_SHARE) - size / 2 * np.log(2 * np.pi)
        heavy = np.log(_HEAVY_SHARE) + gammaln((dof + size) / 2) - gammaln(dof / 2)
        heavy -= size / 2 * np.log(np.pi) - dof / 2 * np.log(dof)
        terms = np.empty((2, *distances.shape))
        np.subtract(heights + light, distances / 2, out=terms[0])
        np.subtract(heights + heavy, (dof + size) / 2 * np.log(dof + distances), out=terms[1])
        top = terms.max(axis=(0, 1))
        terms -= top
        return top + np.log(np.exp(terms.clip(-100, 0, out=terms), out=terms).sum(axis=(0, 1)))


def smeared(position: np.ndarray, n_continuous: int, rng: np.random.Generator) -> np.ndarray:
    """Spread each integer coordinate over its unit cell, which makes the target a density."""
    points = position.copy()
    points[:, n_continuous:] += rng.random(points[:, n_continuous:].shape) - 0.5
    return points


def rounded(points: np.ndarray, n_continuous: int) -> np.ndarray:
    position = points.copy()
    position[:, n_continuous:] = np.rint(points[:, n_continuous:])
    return position
