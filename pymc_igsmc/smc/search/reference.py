"""The reference: a mixture that the search fits to the posterior, and the short path starts from.

It has many components, which need many points. `Mixture` is its counterpart for one population.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from pymc_igsmc.smc import linalg
from pymc_igsmc.smc.search.box import Box

_DOF = 10.0
_MOST_COMPONENTS = 60
_POINTS_PER_DIMENSION = 14
_ITERATIONS = 3
_LACKING = 10.0
_BLOCK = 512


@dataclass(frozen=True)
class Reference:
    """Student-t components, each in coordinates of its own.

    A component takes each bounded parameter either by its place in the box, which keeps a ridge
    straight, or by its normal score (``scored``), which fits one that the data leave free. Its
    density is normalised over all places, so a draw beyond a bound is one of zero weight.
    """

    box: Box
    weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray
    scored: np.ndarray

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)[1:]}

    def pooled(self, other: "Reference", share: float) -> "Reference":
        """The mixture of the two in which the other has this share."""
        joined = {name: np.concatenate([x, other.arrays[name]]) for name, x in self.arrays.items()}
        joined["weights"] = np.append((1 - share) * self.weights, share * other.weights)
        return Reference(self.box, **joined)

    def covering(self, other: "Reference") -> "Reference":
        """With those of the other's components added at whose centres this has far less density."""
        centres = self.box.position(other.means, other.scored)
        lacking = other.log_density(centres) > self.log_density(centres) + _LACKING
        if not lacking.any():
            return self
        arrays = {name: x[lacking] for name, x in other.arrays.items()}
        share = arrays["weights"].sum()
        arrays["weights"] /= share
        return self.pooled(Reference(self.box, **arrays), min(share, 0.3))

    @classmethod
    def of(cls, box: Box, position: np.ndarray) -> "Reference":
        """One component with these points' moments."""
        ones = np.ones(len(position))
        return _estimate(box, _Forms(box, position), ones[None], ones)

    @classmethod
    def around(cls, box: Box, position: np.ndarray, metric: np.ndarray) -> "Reference":
        """An equal component at each point, as wide as the metric there implies."""
        roots = linalg.inverse_factor(linalg.cholesky(metric)[0])
        roots *= np.exp(box.log_slopes(position))[:, None]
        factors = np.linalg.qr(roots, mode="r").swapaxes(1, 2)
        factors = factors * np.copysign(1, np.einsum("kii->ki", factors))[:, None]
        weights = np.full(len(position), 1 / len(position))
        scored = np.zeros(position.shape, bool)
        return cls(box, weights, box.places(position), np.ascontiguousarray(factors), scored)

    @cached_property
    def _whitening(self) -> np.ndarray:
        """One matrix takes a point's forms to its standard coordinates in every component."""
        inverses, scored = linalg.inverse_factor(self.factors), self.scored[:, None]
        parts = [inverses * ~scored, inverses * scored, -inverses @ self.means[:, :, None]]
        return np.concatenate(parts, axis=2).reshape(self.means.size, -1)

    @cached_property
    def _log_heights(self) -> np.ndarray:
        size = self.means.shape[1]
        constant = gammaln((_DOF + size) / 2) - gammaln(_DOF / 2) - size / 2 * np.log(_DOF * np.pi)
        widths = np.log(np.einsum("kii->ki", self.factors)).sum(axis=1)
        return (np.log(self.weights) + constant - widths)[:, None]

    def _shares(self, forms: "_Forms") -> tuple[np.ndarray, np.ndarray]:
        """Each component's share of each point, and the points' log densities."""
        terms = np.empty((len(self.weights), len(forms.values)))
        for start in range(0, terms.shape[1], _BLOCK):
            white = self._whitening @ forms.values[start : start + _BLOCK].T
            white = white.reshape(*self.means.shape, -1)
            terms[:, start : start + _BLOCK] = np.einsum("kin,kin->kn", white, white)
        terms = np.log(1 + terms / _DOF) * (-(_DOF + self.means.shape[1]) / 2)
        terms += self._log_heights + self.scored.astype(float) @ forms.log_gains.T
        top = terms.max(axis=0)
        shares = np.exp(np.maximum(terms - top, -100))
        total = shares.sum(axis=0)
        return shares / total, top + np.log(total) + forms.log_slope

    def log_density(self, position: np.ndarray) -> np.ndarray:
        return self._shares(_Forms(self.box, position))[1]

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        chosen = rng.choice(len(self.weights), n, p=self.weights)
        noise = rng.standard_normal((n, self.means.shape[1]))
        return self._placed(chosen, noise * np.sqrt(_DOF / rng.chisquare(_DOF, (n, 1))))

    def step(
        self, position: np.ndarray, step_sizes: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """A move that is reversible for this density.

        Each point draws its component and that one's scale, given where it is, and then makes a
        Crank-Nicolson step in that normal. A step size of 1 forgets the point.
        """
        forms, (n, size) = _Forms(self.box, position), position.shape
        shares, _ = self._shares(forms)
        chosen = (shares.cumsum(axis=0)[:-1] < rng.random(n)).sum(axis=0)
        own = np.where(self.scored[chosen], forms.values[:, size:-1], forms.values[:, :size])
        white = linalg.solve(self.factors[chosen], own - self.means[chosen])
        scales = np.sqrt((_DOF + linalg.squared_norm(white)) / rng.chisquare(_DOF + size, n))
        white *= np.sqrt(1 - step_sizes**2)[:, None]
        white += (step_sizes * scales)[:, None] * rng.standard_normal((n, size))
        return self._placed(chosen, white)

    def _placed(self, chosen: np.ndarray, white: np.ndarray) -> np.ndarray:
        values = self.means[chosen] + np.einsum("nij,nj->ni", self.factors[chosen], white)
        return self.box.position(values, self.scored[chosen])


class _Forms:
    """Rows of places, scores and a 1, and the log derivatives of those by the position."""

    def __init__(self, box: Box, position: np.ndarray) -> None:
        scores = box.scores(position)
        self.values = np.column_stack([box.places(position), scores, np.ones(len(position))])
        self.log_slope = box.log_slopes(position).sum(axis=1)
        self.log_gains = (scores**2 + np.log(np.pi / 2)) / 2 * box.bounded  # of score over place


def fit_reference(
    previous: Reference, position: np.ndarray, weights: np.ndarray, n_effective: float
) -> Reference:
    """A few rounds of EM from the previous fit, whose heaviest components are split.

    ``n_effective`` is how many independent points these are worth.
    """
    box = previous.box
    forms, size = _Forms(box, position), position.shape[1]
    weights = weights * (n_effective / weights.sum())
    wanted = np.clip(n_effective // (_POINTS_PER_DIMENSION * (size + 2)), 1, _MOST_COMPONENTS)
    shares = previous._shares(forms)[0]
    shares = shares[np.argsort(-shares @ weights)[:_MOST_COMPONENTS]]
    reference = _estimate(box, forms, shares, weights)
    shares = reference._shares(forms)[0]
    for k in np.argsort(-reference.weights)[: max(int(wanted) - len(shares), 0)]:
        side = _side(reference, k, forms, shares[k] * weights)
        shares = np.vstack([shares, shares[k] * side])
        shares[k] *= ~side
    for _ in range(_ITERATIONS):
        shares = _estimate(box, forms, shares, weights)._shares(forms)[0]
    return _estimate(box, forms, shares, weights)


def _side(reference: Reference, k: int, forms: _Forms, weights: np.ndarray) -> np.ndarray:
    """Cuts a component across the direction in which its third moments show it to bend most."""
    size = reference.means.shape[1]
    white = forms.values @ reference._whitening[k * size : (k + 1) * size].T
    rows = np.argsort(-weights)[: _BLOCK // 2]
    own = np.clip(white[rows], -3, 3)
    weighted = own * weights[rows, None]
    return white @ np.linalg.eigh(weighted.T @ (own @ own.T) ** 2 @ weighted)[1][:, -1] > 0


def _estimate(box: Box, forms: _Forms, shares: np.ndarray, weights: np.ndarray) -> Reference:
    size = len(box.bounded)
    points, counts = shares.sum(axis=1), shares @ weights
    kept = (points >= 2 * size + 4) & (counts >= size / 2 + 1)
    shares = shares[kept] if kept.any() else np.ones((1, len(weights)))
    counts = shares @ weights
    means, moments = np.empty((len(shares), 2 * size)), np.empty((len(shares), 2 * size, 2 * size))
    for k, share in enumerate(shares):
        rows = np.flatnonzero(share > 0.02 * share.max())
        own, values = share[rows] * weights[rows] + 1e-300, forms.values[rows, :-1]
        own /= own.sum()
        means[k] = own @ values
        values -= means[k]
        moments[k] = (values.T * own) @ values
    variances = np.einsum("kii->ki", moments)
    variances += 1e-14 * variances + (1e-12 * means) ** 2 + 1e-60
    log_gains = (shares * weights) @ forms.log_gains / counts[:, None]
    scored = _scores_fit_better(moments, log_gains) & box.bounded
    each, picked = np.arange(len(shares))[:, None], np.arange(size) + size * scored
    covariances = moments[each[:, None], picked[:, :, None], picked[:, None]]
    # A covariance from few points is too thin in some directions.
    factors, _ = linalg.cholesky(covariances * (1 + size / counts.clip(size))[:, None, None] * 0.9)
    return Reference(box, counts / counts.sum(), means[each, picked], factors, scored)


def _scores_fit_better(moments: np.ndarray, log_gains: np.ndarray) -> np.ndarray:
    """For each parameter, given the places of the others, by the likelihood of a normal."""
    size = log_gains.shape[1]
    roots = linalg.inverse_factor(linalg.cholesky(moments[:, :size, :size])[0])
    white = roots @ moments[:, :size, size:]
    precisions = np.einsum("kji,kji->ki", roots, roots)
    unexplained = np.einsum("kii->ki", moments)[:, size:] - np.einsum("kji,kji->ki", white, white)
    ratios = unexplained.clip(0) * precisions + np.einsum("kji,kji->ki", roots, white) ** 2
    return ratios < np.exp(2 * log_gains.clip(max=300))
