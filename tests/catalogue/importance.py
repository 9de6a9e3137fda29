"""Importance sampling from a mixture of Student-t densities fitted to a case's posterior.

The search starts at the case's `point`, so it suits posteriors with one mode that matters.
"""

import numpy as np
from scipy import optimize, stats
from scipy.special import expit, log_expit, logit, logsumexp, softmax

from tests.catalogue.exact import mixture

BLOCK = 5_000
DEGREES_OF_FREEDOM = 10


class Unconstrained:
    """A case's density as a function of unbounded vectors."""

    def __init__(self, case):
        self.case = case
        columns = [
            np.broadcast_arrays(np.ravel(x), *(case.bounds or {}).get(name, (-np.inf, np.inf)))
            for name, x in case.point.items()
        ]
        self.splits = np.cumsum([len(x) for x, _, _ in columns])[:-1]
        point, self.lower, upper = np.hstack(columns).astype(float)
        self.width = upper - self.lower
        self.interval = np.isfinite(self.width)
        self.half_line = np.isfinite(self.lower) & ~self.interval
        with np.errstate(all="ignore"):
            offset = point - self.lower
            self.start = self.by_kind(logit(offset / self.width), np.log(offset), point)

    def by_kind(self, interval, half_line, unbounded):
        return np.where(self.interval, interval, np.where(self.half_line, half_line, unbounded))

    @np.errstate(all="ignore")
    def values(self, z):
        x = self.by_kind(self.lower + self.width * expit(z), self.lower + np.exp(z), z)
        return dict(zip(self.case.point, np.split(x, self.splits, axis=1), strict=True))

    @np.errstate(all="ignore")
    def log_density(self, z):
        jacobian = self.by_kind(np.log(self.width) + log_expit(z) + log_expit(-z), z, 0)
        result = self.case.log_density(**self.values(z)) + jacobian.sum(axis=1)
        return np.where(np.isnan(result), -np.inf, result)


class Proposal:
    """Student-t components, and one that is wide and heavy-tailed to keep the weights bounded."""

    def __init__(self, shares, means, covariances):
        centre = np.dot(shares, means)
        offsets = np.array(means) - centre
        spread = np.tensordot(shares, covariances, axes=1) + (offsets.T * shares) @ offsets
        # In many dimensions the radius of a Student-t draw varies more than a posterior's does.
        df = max(DEGREES_OF_FREEDOM, len(centre))
        self.shares = np.append(0.9 * np.array(shares), 0.1)
        self.parts = [
            *(stats.multivariate_t(m, c, df) for m, c in zip(means, covariances, strict=True)),
            stats.multivariate_t(centre, 2 * spread, 3),
        ]

    def draw(self, rng):
        counts = rng.multinomial(BLOCK, self.shares)
        draws = (part.rvs(n, rng) for part, n in zip(self.parts, counts, strict=True) if n)
        return np.vstack(list(draws))

    def log_density(self, z):
        return logsumexp([part.logpdf(z) for part in self.parts], axis=0, b=self.shares[:, None])


@np.errstate(invalid="ignore")
def laplace(target):
    """The mode, and the inverse Hessian there by central differences."""
    mode = optimize.minimize(lambda z: -target.log_density(z[None])[0], target.start).x
    size, step = len(mode), 1e-3
    a, b = step * np.eye(size)[:, None], step * np.eye(size)
    corners = mode + np.array([a + b, a - b, b - a, -a - b])
    heights = target.log_density(corners.reshape(-1, size)).reshape(4, size, size)
    if not np.isfinite(heights).all():  # The search ran into the edge of the support.
        return target.start, 0.1 * np.eye(size)
    covariance = np.linalg.inv(np.tensordot([-1, 1, 1, -1], heights, axes=1) / (4 * step**2))
    return mode, covariance


def fit_mixture(z, weights, rng, most=6):
    """Expectation-maximisation, with as many normal components as the weighted draws support."""
    size = z.shape[1]
    count = int(np.clip(1 / np.sum(weights**2) / (10 * size**2), 1, most))
    z = z[rng.choice(len(z), min(len(z), 30_000), p=weights)]
    covariance = np.cov(z.T)
    direction = np.linalg.solve(np.linalg.cholesky(covariance), (z - z.mean(axis=0)).T).T
    membership = softmax(direction[:count] @ direction.T / np.sqrt(size), axis=0)
    for _ in range(30):
        shares = membership.mean(axis=1)
        means = [np.average(z, axis=0, weights=m) for m in membership]
        covariances = [np.cov(z.T, aweights=m) + 1e-3 * covariance for m in membership]
        fits = list(map(stats.multivariate_normal.logpdf, [z] * count, means, covariances))
        membership = softmax(np.log(shares)[:, None] + fits, axis=0)
    return Proposal(shares, means, covariances)


def explore(target, z, sweeps, rng):
    """Metropolis chains from the rows of z, stepping along differences of their starting points."""
    starts, height, visited = z, target.log_density(z), []
    for _ in range(sweeps):
        scale = np.exp(rng.uniform(-3, 0, (len(z), 1)))
        trial = z + scale * (rng.permutation(starts) - rng.permutation(starts))
        trial_height = target.log_density(trial)
        accept = trial_height - height > -rng.exponential(size=len(z))
        z, height = np.where(accept[:, None], trial, z), np.where(accept, trial_height, height)
        visited.append(z)
    return np.vstack(visited[sweeps // 2 :: 10])


def weighted_draws(target, proposal, draws, rng):
    blocks = [proposal.draw(rng) for _ in range(max(1, draws // BLOCK))]
    log_weights = np.concatenate([target.log_density(z) - proposal.log_density(z) for z in blocks])
    return np.vstack(blocks), log_weights - np.log(len(log_weights))


def importance_sample(case, seed=0):
    """The reference answer, and its Monte Carlo errors: of the moments, the largest in sd."""
    rng = np.random.default_rng(seed)
    target = Unconstrained(case)
    mode, covariance = laplace(target)
    proposal = Proposal([1.0], [mode], [covariance])
    for _ in range(4):
        z, log_weights = weighted_draws(target, proposal, case.importance_draws // 10, rng)
        proposal = fit_mixture(z, softmax(log_weights), rng)
    if case.exploring_sweeps:
        z = explore(
            target, rng.choice(z, BLOCK, p=softmax(log_weights)), case.exploring_sweeps, rng
        )
        proposal = fit_mixture(z, np.full(len(z), 1 / len(z)), rng, most=30)

    z, log_weights = weighted_draws(target, proposal, case.importance_draws, rng)
    draws, possible = len(z), softmax(log_weights) > 0
    quantities = case.quantities(**target.values(z[possible]))
    reference = mixture(log_weights[possible], quantities)
    squared = softmax(log_weights[possible]) ** 2
    scores = ((x - reference.mean[name]) / reference.sd[name] for name, x in quantities.items())
    standardised = np.hstack([x.reshape(len(x), -1) for x in scores])
    return reference, {
        "draws": draws,
        "effective_draws": round(1 / squared.sum()),
        "mean": np.sqrt(squared @ standardised**2).max(),
        "sd": np.sqrt(squared @ (standardised**2 - 1) ** 2).max() / 2,
        "log_evidence": np.sqrt(squared.sum() - 1 / draws),
    }
