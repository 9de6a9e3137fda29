"""Discrete parameters, and the free variables that PyMC makes of missing observations."""

import itertools
import warnings
from contextlib import contextmanager

import numpy as np
import pymc as pm
from scipy import stats

from tests.catalogue.case import Case, Reference, random_stream, total
from tests.catalogue.exact import cells, gamma_poisson, linear_gaussian, mixture, stacked


@contextmanager
def imputing():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
        yield


class SwitchPoint(Case):
    """Yearly counts whose rate drops in an unknown year."""

    name = "switch_point"

    def __init__(self):
        self.point = {"switch": 1940, "early": 3.0, "late": 1.0}
        self.years = np.arange(1900, 2000)
        self.counts = random_stream(40).poisson(np.where(self.years < 1940, 3, 1))

    def build(self):
        with pm.Model() as model:
            switch = pm.DiscreteUniform("switch", 1900, 1999)
            early = pm.Exponential("early", 1)
            late = pm.Exponential("late", 1)
            rate = pm.math.switch(switch > self.years, early, late)
            pm.Poisson("counts", rate, observed=self.counts)
        return model

    def log_density(self, switch, early, late):
        fit = stats.poisson.logpmf(self.counts, np.where(switch > self.years, early, late))
        return total(-early, -late, fit) - np.log(100)

    def reference(self):
        log_weights, means, variances = -np.log(100), {"switch": self.years}, {}
        for name, side in [("early", np.less), ("late", np.greater_equal)]:
            log_z, means[name], variances[name] = stacked(
                gamma_poisson(self.counts[side(self.years, year)], 1, 1) for year in self.years
            )
            log_weights = log_weights + log_z
        return mixture(log_weights, means, variances)


class LatentIndex(Case):
    """Each observation has a label that picks its mean. The answer sums over all labellings."""

    def __init__(self, name, shares, centres, y):
        self.name = name
        self.shares, self.centres, self.y = map(np.array, (shares, centres, y))
        self.point = {"label": np.arange(len(y)) % len(shares), "mu": self.centres}

    def build(self):
        with pm.Model() as model:
            if len(self.shares) == 2:
                label = pm.Bernoulli("label", self.shares[1], shape=len(self.y))
            else:
                label = pm.Categorical("label", self.shares, shape=len(self.y))
            mu = pm.Normal("mu", self.centres, 1.5)
            pm.Normal("y", mu[label], 1, observed=self.y)
        return model

    def log_density(self, label, mu):
        return total(
            np.log(self.shares[label]),
            stats.norm.logpdf(mu, self.centres, 1.5),
            stats.norm.logpdf(self.y, np.take_along_axis(mu, label, axis=1), 1),
        )

    def reference(self):
        identity = np.eye(len(self.shares))
        labels = np.array(list(itertools.product(range(len(identity)), repeat=len(self.y))))
        log_z, shift, variance = stacked(
            linear_gaussian(identity[label], self.y - self.centres[label], 1, 1.5 * identity)
            for label in labels
        )
        log_weights = log_z + np.log(self.shares[labels]).sum(axis=1)
        return mixture(log_weights, {"label": labels, "mu": self.centres + shift}, {"mu": variance})


class MissingNormal(Case):
    """A straight line through data with four NaNs."""

    name = "missing_normal"

    def __init__(self):
        self.point = {"beta": [2.0, 0.5], "sigma": 0.7, "y_unobserved": [3.0, 7.0, 8.0, 16.0]}
        self.design = np.column_stack([np.ones(30), np.arange(30)])
        self.y = random_stream(41).normal(self.design @ self.point["beta"], 0.7)
        self.y[[2, 11, 12, 29]] = np.nan
        self.missing = np.isnan(self.y)

    def build(self):
        with pm.Model() as model, imputing():
            beta = pm.Normal("beta", 0, 10, shape=2)
            sigma = pm.HalfNormal("sigma", 5)
            pm.Normal("y", pm.math.dot(self.design, beta), sigma, observed=self.y)
        return model

    def log_density(self, beta, sigma, y_unobserved):
        y = np.tile(self.y, (len(beta), 1))
        y[:, self.missing] = y_unobserved
        return total(
            stats.norm.logpdf(beta, 0, 10),
            stats.halfnorm.logpdf(sigma, scale=5),
            stats.norm.logpdf(y, beta @ self.design.T, sigma),
        )

    def reference(self):
        sigma, log_width = cells(np.linspace(0.2, 3, 200))
        design, y = self.design[~self.missing], self.y[~self.missing]
        report = np.vstack([np.eye(2), self.design[self.missing]])
        log_z, mean, variance = stacked(
            linear_gaussian(design, y, s, 10 * np.eye(2), report) for s in sigma
        )
        return mixture(
            log_z + stats.halfnorm.logpdf(sigma, scale=5) + log_width,
            {"beta": mean[:, :2], "sigma": sigma, "y_unobserved": mean[:, 2:]},
            {"beta": variance[:, :2], "y_unobserved": variance[:, 2:] + sigma[:, None] ** 2},
        )


class MissingPoisson(Case):
    """Counts with three NaNs, which become discrete parameters."""

    name = "missing_poisson"

    def __init__(self):
        self.point = {"rate": 14.0, "counts_unobserved": [11, 14, 18]}
        self.counts = random_stream(42).poisson(14, 15).astype(float)
        self.counts[[3, 4, 10]] = np.nan
        self.seen = self.counts[~np.isnan(self.counts)]

    def build(self):
        with pm.Model() as model, imputing(), np.errstate(invalid="ignore"):
            rate = pm.Gamma("rate", 2, 0.05)
            pm.Poisson("counts", rate, observed=self.counts)
        return model

    def log_density(self, rate, counts_unobserved):
        return total(
            stats.gamma.logpdf(rate, 2, scale=20),
            stats.poisson.logpmf(self.seen, rate),
            stats.poisson.logpmf(counts_unobserved, rate),
        )

    def reference(self):
        log_z, mean, variance = gamma_poisson(self.seen, 2, 0.05)
        predictive_sd = np.sqrt(mean + variance)
        return Reference(
            {"rate": np.array(mean), "counts_unobserved": np.full(3, mean)},
            {"rate": np.array(variance**0.5), "counts_unobserved": np.full(3, predictive_sd)},
            float(log_z),
        )


CASES = [
    SwitchPoint(),
    LatentIndex(
        "latent_bernoulli", [0.6, 0.4], [-1.0, 1.0], [-1.9, -1.2, -0.8, -0.3, 0.2, 0.7, 1.5, 2.1]
    ),
    LatentIndex(
        "latent_categorical", [0.5, 0.3, 0.2], [-2.0, 0.0, 2.0], [-2.6, -1.5, -0.4, 0.5, 1.7, 3.0]
    ),
    MissingNormal(),
    MissingPoisson(),
]
