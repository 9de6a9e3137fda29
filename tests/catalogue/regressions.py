"""Regressions on simulated data, with predictors left as they were measured."""

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import expit, log_expit

from tests.catalogue.case import POSITIVE, Case, random_stream, total
from tests.catalogue.exact import cells, linear_gaussian, mixture, stacked


class LinearRegression(Case):
    """Normal coefficients and a half-Cauchy noise scale; exact but for one integral over sigma."""

    def __init__(self, name, rng, predictors, beta, sigma, prior_sd):
        self.name, self.prior_sd = name, prior_sd
        self.design = np.column_stack([np.ones(len(predictors[0])), *predictors])
        self.y = rng.normal(self.design @ beta, sigma)
        self.point = {"beta": beta, "sigma": sigma}
        self.bounds = {"sigma": POSITIVE}

    def build(self):
        with pm.Model() as model:
            beta = pm.Normal("beta", 0, self.prior_sd, shape=self.design.shape[1])
            sigma = pm.HalfCauchy("sigma", 2.5)
            pm.Normal("y", pm.math.dot(self.design, beta), sigma, observed=self.y)
        return model

    def log_density(self, beta, sigma):
        return total(
            stats.norm.logpdf(beta, 0, self.prior_sd),
            stats.halfcauchy.logpdf(sigma, scale=2.5),
            stats.norm.logpdf(self.y, beta @ self.design.T, sigma),
        )

    def reference(self):
        sigma, log_width = cells(self.point["sigma"] * np.geomspace(1 / 3, 3, 200))
        prior = self.prior_sd * np.eye(self.design.shape[1])
        log_z, mean, variance = stacked(
            linear_gaussian(self.design, self.y, s, prior) for s in sigma
        )
        log_weights = log_z + stats.halfcauchy.logpdf(sigma, scale=2.5) + log_width
        return mixture(log_weights, {"beta": mean, "sigma": sigma}, {"beta": variance})


def correlated():
    """A child's score on the mother's schooling, her IQ and their interaction."""
    rng = random_stream(1)
    iq = rng.normal(100, 15, 434)
    school = rng.binomial(1, expit((iq - 80) / 13))
    predictors, beta = [school, iq, school * iq], [-11, 51, 0.97, -0.48]
    return LinearRegression("regression_correlated", rng, predictors, beta, 18.0, prior_sd=1000)


def trend():
    """Temperature on the calendar year: intercept and slope correlate to -0.99996."""
    years = np.arange(1952.0, 2014.0)
    return LinearRegression("regression_years", random_stream(2), [years], [-31, 0.02], 1.1, 1000)


def curved_trend():
    """A parabola in the calendar year, with coefficients seven orders of magnitude apart."""
    years = np.arange(1960.0, 2021.0)
    predictors, beta = [years, years**2], [49_905, -51.35, 0.01329]
    return LinearRegression("regression_quadratic", random_stream(3), predictors, beta, 0.8, 1e5)


def thirty_parameters():
    """An intercept, 28 correlated predictors and the noise scale."""
    rng = random_stream(4)
    predictors = 1 + rng.normal(size=(28, 120)) + rng.normal(size=120)
    return LinearRegression("regression_30", rng, predictors, rng.normal(size=29), 1.5, prior_sd=10)


class Logistic(Case):
    """An outcome on age, blood pressure and a rare exposure, whose coefficient is skewed."""

    name = "logistic"

    def __init__(self):
        rng = random_stream(5)
        age = rng.normal(55, 10, 150)
        pressure = rng.normal(90 + 0.8 * age, 10)
        self.design = np.column_stack([np.ones(150), age, pressure, rng.binomial(1, 0.08, 150)])
        self.point = {"beta": [-9, 0.06, 0.04, 2]}
        self.y = rng.binomial(1, expit(self.design @ self.point["beta"]))

    def build(self):
        with pm.Model() as model:
            beta = pm.Normal("beta", 0, 10, shape=4)
            pm.Bernoulli("y", logit_p=pm.math.dot(self.design, beta), observed=self.y)
        return model

    def log_density(self, beta):
        margin = (2 * self.y - 1) * (beta @ self.design.T)
        return total(stats.norm.logpdf(beta, 0, 10), log_expit(margin))


CASES = [correlated(), trend(), curved_trend(), thirty_parameters(), Logistic()]
