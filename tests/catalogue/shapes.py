"""Small posteriors that are far from normal: separate modes, skew and a curved ridge."""

import numpy as np
import pymc as pm
from scipy import stats

from tests.catalogue.case import POSITIVE, Case, Reference, random_stream, total
from tests.catalogue.exact import (
    cells,
    gamma_poisson,
    linear_gaussian,
    mixture,
    quadrature,
    stacked,
)


class TwoModes(Case):
    """The intercept exp(a) - a fits at two values of a. The right mode is five times narrower."""

    name = "two_modes"

    def __init__(self):
        self.point = {"a": 1.75, "b": 1.0}
        self.x = np.linspace(0, 1, 20)
        self.y = random_stream(10).normal(4 + self.x, 0.3)

    def build(self):
        with pm.Model() as model:
            a = pm.Normal("a", 0, 3)
            b = pm.Normal("b", 0, 3)
            pm.Deterministic("right", pm.math.switch(a > 0, 1.0, 0.0))
            pm.Normal("y", pm.math.exp(a) - a + b * self.x, 0.3, observed=self.y)
        return model

    def log_density(self, a, b):
        fit = stats.norm.logpdf(self.y, np.exp(a) - a + b * self.x, 0.3)
        return total(stats.norm.logpdf(a, 0, 3), stats.norm.logpdf(b, 0, 3), fit)

    def quantities(self, a, b):
        return super().quantities(a=a, b=b) | {"right": 1.0 * (a[:, 0] > 0)}

    def reference(self):
        return quadrature(self, a=np.linspace(-6, 3, 900), b=np.linspace(-1, 3, 50))


class TwoModesPotential(Case):
    """Two normal bumps in four dimensions. The narrow one holds most of the mass."""

    name = "two_modes_potential"

    def __init__(self):
        self.point = {"x": np.full(4, 2.0)}
        self.bumps = [(0.3, -2.0, 0.5), (0.7, 2.0, 0.2)]  # weight, centre, width

    def build(self):
        with pm.Model() as model:
            x = pm.Normal("x", 0, 3, shape=4)
            pm.Deterministic("right", pm.math.switch(x.sum() > 0, 1.0, 0.0))
            bumps = [np.log(w) + pm.logp(pm.Normal.dist(m, s), x).sum() for w, m, s in self.bumps]
            pm.Potential("bumps", pm.math.logaddexp(*bumps))
        return model

    def log_density(self, x):
        bumps = [np.log(w) + total(stats.norm.logpdf(x, m, s)) for w, m, s in self.bumps]
        return total(stats.norm.logpdf(x, 0, 3), np.logaddexp(*bumps))

    def reference(self):
        log_z, mean, variance = stacked(
            linear_gaussian(np.eye(4), np.full(4, m), s, 3 * np.eye(4)) for _, m, s in self.bumps
        )
        log_weights = log_z + np.log([w for w, _, _ in self.bumps])
        return mixture(log_weights, {"x": mean, "right": np.array([0.0, 1.0])}, {"x": variance})


class Skewed(Case):
    """Rates of rare events. Their gamma posteriors are skewed on the log scale too."""

    name = "skewed"

    def __init__(self):
        self.point = {"rate": [0.2, 0.4, 1.0]}
        self.bounds = {"rate": POSITIVE}
        self.counts = np.array([[0, 0, 2], [0, 1, 0], [0, 0, 1], [0, 0, 1], [0, 0, 0]])

    def build(self):
        with pm.Model() as model:
            rate = pm.Gamma("rate", 1.5, 0.1, shape=3)
            pm.Poisson("counts", rate, observed=self.counts)
        return model

    def log_density(self, rate):
        fit = stats.poisson.logpmf(self.counts, rate[:, None])
        return total(stats.gamma.logpdf(rate, 1.5, scale=10), fit)

    def reference(self):
        log_z, mean, variance = gamma_poisson(self.counts, 1.5, 0.1)
        return Reference({"rate": mean}, {"rate": np.sqrt(variance)}, float(log_z))


class Ridge(Case):
    """The data fix the product a * b to 2%, and the posterior lies along a hyperbola."""

    name = "ridge"

    def __init__(self):
        self.point = {"a": 1.5, "b": 2.0}
        self.x = np.linspace(0.1, 2, 20)
        self.y = random_stream(11).normal(3 * self.x, 0.3)

    def build(self):
        with pm.Model() as model:
            a = pm.HalfNormal("a", 3)
            b = pm.Normal("b", 0, 3)
            pm.Deterministic("product", a * b)
            pm.Normal("y", a * b * self.x, 0.3, observed=self.y)
        return model

    def log_density(self, a, b):
        fit = stats.norm.logpdf(self.y, a * b * self.x, 0.3)
        return total(stats.halfnorm.logpdf(a, scale=3), stats.norm.logpdf(b, 0, 3), fit)

    def reference(self):
        a, log_width = cells(np.geomspace(0.05, 25, 600))
        log_z, mean, variance = stacked(
            linear_gaussian(value * self.x[:, None], self.y, 0.3, 3 * np.eye(1)) for value in a
        )
        return mixture(
            log_z + stats.halfnorm.logpdf(a, scale=3) + log_width,
            {"a": a, "b": mean[:, 0], "product": a * mean[:, 0]},
            {"b": variance[:, 0], "product": a**2 * variance[:, 0]},
        )


CASES = [TwoModes(), TwoModesPotential(), Skewed(), Ridge()]
