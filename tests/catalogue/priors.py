"""Priors that are very wide, bounded, heavy-tailed or hierarchical."""

import numpy as np
import pymc as pm
from scipy import stats

from tests.catalogue.case import POSITIVE, Case, Reference, random_stream, total
from tests.catalogue.exact import cells, linear_gaussian, mixture, quadrature, stacked


class WidePrior(Case):
    """Prior sd 1e7, posterior sd near 0.01."""

    name = "wide_prior"

    def __init__(self):
        rng = random_stream(20)
        self.point = {"beta": [250.0, -3.0, 0.5]}
        self.design = np.column_stack([np.ones(100), rng.normal(0.5, 1, (100, 2))])
        self.y = rng.normal(self.design @ self.point["beta"], 0.1)

    def build(self):
        with pm.Model() as model:
            beta = pm.Normal("beta", 0, 1e7, shape=3)
            pm.Normal("y", pm.math.dot(self.design, beta), 0.1, observed=self.y)
        return model

    def log_density(self, beta):
        fit = stats.norm.logpdf(self.y, beta @ self.design.T, 0.1)
        return total(stats.norm.logpdf(beta, 0, 1e7), fit)

    def reference(self):
        log_z, mean, variance = linear_gaussian(self.design, self.y, 0.1, 1e7 * np.eye(3))
        return Reference({"beta": mean}, {"beta": np.sqrt(variance)}, float(log_z))


class UniformBound(Case):
    """The data ask for a slope above the prior's upper limit."""

    name = "uniform_bound"

    def __init__(self):
        self.point = {"slope": 0.99, "sigma": 0.5}
        self.bounds = {"slope": (0, 1), "sigma": (0, 100)}
        self.x = np.linspace(0, 5, 30)
        self.y = random_stream(21).normal(1.08 * self.x, 0.5)

    def build(self):
        with pm.Model() as model:
            slope = pm.Uniform("slope", 0, 1)
            sigma = pm.Uniform("sigma", 0, 100)
            pm.Normal("y", slope * self.x, sigma, observed=self.y)
        return model

    def log_density(self, slope, sigma):
        return total(stats.norm.logpdf(self.y, slope * self.x, sigma)) - np.log(100)

    def reference(self):
        slope = 1 - np.linspace(0.6, 0, 500) ** 2
        return quadrature(self, slope=slope, sigma=np.linspace(0.2, 2, 90))


class HeavyTails(Case):
    """Cauchy priors and Student-t noise of unknown degrees of freedom, with three outliers."""

    name = "heavy_tails"

    def __init__(self):
        rng = random_stream(22)
        self.point = {"beta": [40.0, -2.0], "sigma": 1.5, "nu": 2.0}
        self.bounds = {"sigma": POSITIVE, "nu": POSITIVE}
        self.x = rng.uniform(5, 15, 50)
        self.y = 40 - 2 * self.x + 1.5 * rng.standard_t(4, 50)
        self.y[:3] += [25, -30, 60]

    def build(self):
        with pm.Model() as model:
            beta = pm.Cauchy("beta", 0, 2.5, shape=2)
            sigma = pm.HalfCauchy("sigma", 5)
            nu = pm.Gamma("nu", 2, 0.1)
            pm.StudentT("y", nu=nu, mu=beta[0] + beta[1] * self.x, sigma=sigma, observed=self.y)
        return model

    def log_density(self, beta, sigma, nu):
        return total(
            stats.cauchy.logpdf(beta, 0, 2.5),
            stats.halfcauchy.logpdf(sigma, scale=5),
            stats.gamma.logpdf(nu, 2, scale=10),
            stats.t.logpdf(self.y, nu, beta[:, :1] + beta[:, 1:] * self.x, sigma),
        )


class GammaPrecision(Case):
    """A Gamma(0.001, 0.001) precision: about half of its prior draws underflow to zero."""

    name = "gamma_precision"

    def __init__(self):
        self.point = {"mu": 12.0, "tau": 0.25}
        self.bounds = {"tau": POSITIVE}
        self.y = random_stream(23).normal(12, 2, 25)

    def build(self):
        with pm.Model() as model:
            mu = pm.Normal("mu", 0, 1000)
            tau = pm.Gamma("tau", 0.001, 0.001)
            pm.Normal("y", mu, tau=tau, observed=self.y)
        return model

    def log_density(self, mu, tau):
        return total(
            stats.norm.logpdf(mu, 0, 1000),
            stats.gamma.logpdf(tau, 0.001, scale=1000),
            stats.norm.logpdf(self.y, mu, tau**-0.5),
        )

    def reference(self):
        return quadrature(self, mu=np.linspace(7, 17, 120), tau=np.linspace(0, 1.5, 200))


class EightSchools(Case):
    """The centred form, with its funnel. Coaching effects and their errors from Rubin (1981)."""

    name = "eight_schools"

    def __init__(self):
        self.point = {"mu": 4.0, "tau": 3.0, "theta": np.linspace(2, 7, 8)}
        self.y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
        self.error = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def build(self):
        with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
            mu = pm.Normal("mu", 0, 5)
            tau = pm.HalfCauchy("tau", 5)
            theta = pm.Normal("theta", mu, tau, dims="school")
            pm.Deterministic("log_tau", pm.math.log(tau))
            pm.Normal("y", theta, self.error, observed=self.y, dims="school")
        return model

    def log_density(self, mu, tau, theta):
        return total(
            stats.norm.logpdf(mu, 0, 5),
            stats.halfcauchy.logpdf(tau, scale=5),
            stats.norm.logpdf(theta, mu, tau),
            stats.norm.logpdf(self.y, theta, self.error),
        )

    def reference(self):
        tau, log_width = cells(np.geomspace(1e-6, 300, 800))
        # The coefficients are mu, then theta = mu + tau * z.
        priors = (np.column_stack([np.full(9, 5), t * np.eye(9, 8, -1)]) for t in tau)
        log_z, mean, variance = stacked(
            linear_gaussian(np.eye(8, 9, 1), self.y, self.error, prior) for prior in priors
        )
        return mixture(
            log_z + stats.halfcauchy.logpdf(tau, scale=5) + log_width,
            {"mu": mean[:, 0], "theta": mean[:, 1:], "log_tau": np.log(tau)},
            {"mu": variance[:, 0], "theta": variance[:, 1:]},
        )


CASES = [WidePrior(), UniformBound(), HeavyTails(), GammaPrecision(), EightSchools()]
