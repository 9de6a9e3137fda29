"""A mixture fitted to particles, to propose from and to bridge to the posterior."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import gammaln

from pymc_igsmc.smc import linalg

# A share of each component is a Student-t, which keeps importance weights bounded in the tails.
_HEAVY_SHARE = 0.1
_HEAVY_DOF = 3.0
_SIZES = (3, 8)
_ITERATIONS = 8
_MOST_POINTS = 2000


class _Components:
    """Normal components, in coordinates that the whole sample whitens."""

    def __init__(self, weights: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> None:
        self.weights, self.means = weights, means
        self.factors, log_determinants = linalg.cholesky(covariances)
        self._inverses = np.linalg.inv(self.factors)
        self.log_heights = (np.log(weights) - log_determinants)[:, None]

    def distances(self, columns: np.ndarray) -> np.ndarray:
        """Squared distances (components, points) of points given as columns."""
        whitened = self._inverses @ (columns - self.means[:, :, None])
        return np.einsum("kin,kin->kn", whitened, whitened)

    def assign(self, columns: np.ndarray) -> tuple[np.ndarray, float]:
        """Each component's share of each point, and the mean log density up to a constant."""
        terms = self.log_heights - self.distances(columns) / 2
        top = terms.max(axis=0)
        shares = np.exp(np.maximum(terms - top, -100))
        total = shares.sum(axis=0)
        return shares / total, float((top + np.log(total)).mean())


def _estimate(columns: np.ndarray, shares: np.ndarray, n_effective: int) -> _Components:
    size, n = columns.shape
    shares = shares[shares.sum(axis=1) >= min(4 * n / n_effective, shares.sum(axis=1).max())]
    counts = shares.sum(axis=1)
    means = shares @ columns.T / counts[:, None]
    centred = columns - means[:, :, None]
    own = (centred * shares[:, None]) @ centred.swapaxes(1, 2) / counts[:, None, None]
    # Small components borrow their shape, but not their size, from the others.
    weights = counts / counts.sum()
    pooled = np.einsum("k,kij->ij", weights, own) + 1e-12 * np.eye(size)
    sizes = np.einsum("kij,ij->k", own, np.linalg.inv(pooled)) / size + 1e-6
    borrowed = (size / (size + weights * n_effective))[:, None, None]
    return _Components(
        weights, means, (1 - borrowed) * own + borrowed * sizes[:, None, None] * pooled
    )


def _seeds(columns: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Assign points to centres that are chosen far apart, as k-means++ does."""
    distances = np.full((count, columns.shape[1]), np.inf)
    chances = np.ones(columns.shape[1])
    for row in distances:
        centre = columns[:, [rng.choice(len(chances), p=chances / chances.sum())]]
        row[:] = ((columns - centre) ** 2).sum(axis=0)
        chances = distances.min(axis=0) + 1e-300
    return (distances.argmin(axis=0) == np.arange(count)[:, None]).astype(float)


class Mixture:
    """Fitted by EM, with as many components as Akaike's criterion supports."""

    def __init__(self, points: np.ndarray, rng: np.random.Generator) -> None:
        points = points[:: -(-len(points) // _MOST_POINTS)]
        size, n_effective = points.shape[1], linalg.n_distinct(points)
        self._centre, self._factor = points.mean(axis=0), linalg.covariance_factor(points)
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
        centred = (points - self._centre).T
        return np.ascontiguousarray(
            solve_triangular(self._factor, centred, lower=True, check_finite=False)
        )

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        components = self._components
        chosen = rng.choice(len(components.weights), n, p=components.weights)
        points = rng.standard_normal((n, len(self._centre)))
        heavy = np.flatnonzero(rng.random(n) < _HEAVY_SHARE)
        points[heavy] *= np.sqrt(_HEAVY_DOF / rng.chisquare(_HEAVY_DOF, (len(heavy), 1)))
        for k, (mean, factor) in enumerate(zip(components.means, components.factors, strict=True)):
            points[chosen == k] = mean + points[chosen == k] @ factor.T
        return self._centre + points @ self._factor.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        size, dof = len(self._centre), _HEAVY_DOF
        distances = self._components.distances(self._whiten(points))
        light = np.log(1 - _HEAVY_SHARE) - size / 2 * np.log(2 * np.pi) - distances / 2
        heavy = np.log(_HEAVY_SHARE) + gammaln((dof + size) / 2) - gammaln(dof / 2)
        heavy -= size / 2 * np.log(dof * np.pi) + (dof + size) / 2 * np.log1p(distances / dof)
        terms = np.concatenate([light, heavy]) + np.tile(self._components.log_heights, (2, 1))
        top = terms.max(axis=0)
        total = np.exp(np.maximum(terms - top, -100)).sum(axis=0)
        return top + np.log(total) - np.log(np.diag(self._factor)).sum()


def smeared(position: np.ndarray, n_continuous: int, rng: np.random.Generator) -> np.ndarray:
    """Spread each integer coordinate over its unit cell, which makes the target a density."""
    points = position.copy()
    points[:, n_continuous:] += rng.random(points[:, n_continuous:].shape) - 0.5
    return points


def rounded(points: np.ndarray, n_continuous: int) -> np.ndarray:
    position = points.copy()
    position[:, n_continuous:] = np.rint(points[:, n_continuous:])
    return position
