"""Posteriors by closed forms, quadrature and summation."""

import numpy as np
from scipy.special import gammaln, logsumexp

from tests.catalogue.case import Reference


def cells(edges):
    """Nodes and log weights of the midpoint rule."""
    return (edges[1:] + edges[:-1]) / 2, np.log(np.diff(edges))


def mixture(log_weights, means, variances=None):
    """Pool components, whose moments lie along the first axis and whose weights sum to Z."""
    log_evidence = logsumexp(log_weights)
    weights = np.exp(log_weights - log_evidence)
    mean, sd = {}, {}
    for name, x in means.items():
        mean[name] = np.tensordot(weights, x, axes=1)
        spread = (x - mean[name]) ** 2 + (variances or {}).get(name, 0)
        sd[name] = np.asarray(np.sqrt(np.tensordot(weights, spread, axes=1)))
    return Reference(mean, sd, float(log_evidence))


def quadrature(case, **edges):
    """Integrate a case's density on a grid, given cell edges for each of its scalar variables."""
    nodes, log_widths = zip(*map(cells, edges.values()), strict=True)
    values = {name: x.reshape(-1, 1) for name, x in zip(edges, np.meshgrid(*nodes), strict=True)}
    log_weights = case.log_density(**values) + sum(np.meshgrid(*log_widths)).ravel()
    return mixture(log_weights, case.quantities(**values))


def linear_gaussian(design, y, noise, prior_factor, report=None):
    """Log evidence, and mean and variance of ``report @ b``, for ``y ~ N(design @ b, noise)``.

    The prior is ``b = prior_factor @ z`` with standard normal z. A QR factorisation stays accurate
    on designs whose normal equations would not.
    """
    size = prior_factor.shape[1]
    noise = np.broadcast_to(noise, y.shape)
    whitened = np.column_stack([design @ prior_factor, y]) / noise[:, None]
    r = np.linalg.qr(np.vstack([whitened, np.eye(size, size + 1)]), mode="r")
    log_determinant = np.log(np.abs(np.diag(r)[:-1])).sum()
    log_evidence = -np.log(np.sqrt(2 * np.pi) * noise).sum() - log_determinant - r[-1, -1] ** 2 / 2
    factor = prior_factor @ np.linalg.inv(r[:-1, :-1])
    if report is not None:
        factor = report @ factor
    return log_evidence, factor @ r[:-1, -1], (factor**2).sum(axis=1)


def stacked(results):
    """Turn a sequence of (log evidence, mean, variance) into three arrays."""
    return map(np.array, zip(*results, strict=True))


def gamma_poisson(counts, shape, rate):
    """Log evidence, mean and variance of a Poisson mean with a gamma prior; counts on axis 0."""
    new_shape, new_rate = shape + counts.sum(axis=0), rate + len(counts)
    log_evidence = (
        (shape * np.log(rate) - gammaln(shape))
        - (new_shape * np.log(new_rate) - gammaln(new_shape))
        - gammaln(counts + 1).sum(axis=0)
    )
    return log_evidence.sum(), new_shape / new_rate, new_shape / new_rate**2
