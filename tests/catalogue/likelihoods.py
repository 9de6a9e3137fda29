"""Likelihoods that are hand-written, mixed, censored or recursive."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import stats

from tests.catalogue.case import POSITIVE, Case, random_stream, total
from tests.catalogue.exact import quadrature


class Potential(Case):
    """Event times of a Poisson process with a log-linear rate. Nothing is marked as observed."""

    name = "potential"

    def __init__(self):
        self.point = {"level": 0.7, "growth": 0.2}
        expected = 10 * np.expm1(2)
        self.events = 5 * np.log1p(random_stream(50).uniform(0, expected, 64) / 10)

    def build(self):
        with pm.Model() as model:
            level = pm.Normal("level", 0, 5)
            growth = pm.HalfNormal("growth", 1)
            expected = pt.exp(level) * pt.expm1(10 * growth) / growth
            pm.Potential("events", (level + growth * self.events).sum() - expected)
        return model

    def log_density(self, level, growth):
        return total(
            stats.norm.logpdf(level, 0, 5),
            stats.halfnorm.logpdf(growth),
            level + growth * self.events,
            -np.exp(level) * np.expm1(10 * growth) / growth,
        )

    def reference(self):
        return quadrature(self, level=np.linspace(-3, 3, 150), growth=np.linspace(0, 0.7, 150))


def gumbel_logp(value, location, scale):
    z = (value - location) / scale
    return -z - pt.exp(-z) - pt.log(scale)


class CustomLogp(Case):
    """Yearly maxima under a CustomDist that has a log density and no way to draw."""

    name = "custom_logp"

    def __init__(self):
        self.point = {"location": 120.0, "scale": 25.0}
        self.bounds = {"scale": POSITIVE}
        self.y = random_stream(51).gumbel(120, 25, 40)

    def build(self):
        with pm.Model() as model:
            location = pm.Normal("location", 100, 100)
            scale = pm.HalfNormal("scale", 50)
            pm.CustomDist("y", location, scale, logp=gumbel_logp, observed=self.y)
        return model

    def log_density(self, location, scale):
        return total(
            stats.norm.logpdf(location, 100, 100),
            stats.halfnorm.logpdf(scale, scale=50),
            stats.gumbel_r.logpdf(self.y, location, scale),
        )

    def reference(self):
        return quadrature(self, location=np.linspace(80, 160, 100), scale=np.linspace(8, 70, 100))


class Mixture(Case):
    """Two overlapping normal components, told apart by the priors of their means."""

    name = "normal_mixture"

    def __init__(self):
        rng = random_stream(52)
        self.point = {"share": 0.35, "mu": [0.0, 4.5], "sigma": [0.8, 1.3]}
        self.bounds = {"share": (0, 1), "sigma": POSITIVE}
        self.y = np.concatenate([rng.normal(0, 0.8, 42), rng.normal(4.5, 1.3, 78)])

    def build(self):
        with pm.Model() as model:
            share = pm.Beta("share", 2, 2)
            mu = pm.Normal("mu", [0, 5], 1)
            sigma = pm.LogNormal("sigma", 0, 1, shape=2)
            pm.NormalMixture("y", pt.stack([share, 1 - share]), mu, sigma, observed=self.y)
        return model

    def log_density(self, share, mu, sigma):
        first, second = (stats.norm.logpdf(self.y, mu[:, [k]], sigma[:, [k]]) for k in range(2))
        return total(
            stats.beta.logpdf(share, 2, 2),
            stats.norm.logpdf(mu, [0, 5], 1),
            stats.lognorm.logpdf(sigma, 1),
            np.logaddexp(np.log(share) + first, np.log1p(-share) + second),
        )


class Censored(Case):
    """Log-normal concentrations from an assay that reads only between 1 and 8."""

    name = "censored_lognormal"

    def __init__(self):
        self.point = {"mu": 0.5, "sigma": 1.2}
        self.bounds = {"sigma": POSITIVE}
        self.y = random_stream(53).lognormal(0.5, 1.2, 50).clip(1, 8)

    def build(self):
        with pm.Model() as model:
            mu = pm.Normal("mu", 0, 5)
            sigma = pm.HalfNormal("sigma", 3)
            pm.Censored("y", pm.LogNormal.dist(mu, sigma), lower=1, upper=8, observed=self.y)
        return model

    def log_density(self, mu, sigma):
        concentration = stats.lognorm(sigma, scale=np.exp(mu))
        return total(
            stats.norm.logpdf(mu, 0, 5),
            stats.halfnorm.logpdf(sigma, scale=3),
            concentration.logpdf(self.y[(self.y > 1) & (self.y < 8)]),
            np.sum(self.y == 1) * concentration.logcdf(1),
            np.sum(self.y == 8) * concentration.logsf(8),
        )

    def reference(self):
        return quadrature(self, mu=np.linspace(-2, 3, 120), sigma=np.linspace(0.4, 4, 120))


def next_variance(last_y, last_variance, omega, alpha, beta):
    return omega + alpha * last_y**2 + beta * last_variance


class Garch(Case):
    """GARCH(1, 1) returns, with the variance carried through a scan."""

    name = "garch_scan"

    def __init__(self):
        self.point = {"omega": 0.3, "alpha": 0.35, "beta": 0.45}
        self.bounds = {"omega": POSITIVE, "alpha": (0, 1), "beta": (0, 1)}
        self.y, variance = random_stream(54).normal(size=80), 1.0
        for t in range(1, 80):
            variance = next_variance(self.y[t - 1], variance, **self.point)
            self.y[t] *= np.sqrt(variance)

    def build(self):
        with pm.Model() as model:
            omega = pm.HalfNormal("omega", 1)
            alpha = pm.Uniform("alpha", 0, 1)
            beta = pm.Uniform("beta", 0, 1)
            variance = pytensor.scan(
                next_variance,
                sequences=pt.as_tensor(self.y[:-1]),
                outputs_info=pt.ones((), dtype="float64"),
                non_sequences=[omega, alpha, beta],
                return_updates=False,
            )
            pm.Normal("y", 0, pt.sqrt(variance), observed=self.y[1:])
        return model

    def log_density(self, omega, alpha, beta):
        variances = [1.0]
        for y in self.y[:-1]:
            variances.append(next_variance(y, variances[-1], omega, alpha, beta))
        fit = stats.norm.logpdf(self.y[1:], 0, np.sqrt(np.hstack(variances[1:])))
        return total(stats.halfnorm.logpdf(omega), fit)


CASES = [Potential(), CustomLogp(), Mixture(), Censored(), Garch()]
