"""Variables whose transforms tie several values together."""

import numpy as np
import pymc as pm
from scipy import linalg, stats
from scipy.special import gammaln, xlogy

from tests.catalogue.case import POSITIVE, Case, Reference, random_stream, total
from tests.catalogue.exact import cells, linear_gaussian, mixture, stacked


class DependentBounds(Case):
    """A treated level that cannot exceed the control level, and which the data put close to it."""

    name = "dependent_bounds"

    def __init__(self):
        self.point = {"control": 4.2, "treated": 3.7}
        self.bounds = {"control": POSITIVE, "treated": POSITIVE}
        self.y = random_stream(30).normal([4.0, 3.9], 1, (8, 2))

    def build(self):
        with pm.Model() as model:
            control = pm.HalfNormal("control", 10)
            treated = pm.Uniform("treated", 0, control)
            pm.Normal("y", pm.math.stack([control, treated]), 1, observed=self.y)
        return model

    def log_density(self, control, treated):
        return total(
            stats.halfnorm.logpdf(control, scale=10),
            stats.uniform.logpdf(treated, 0, control),
            stats.norm.logpdf(self.y, np.stack([control, treated], axis=-1), 1),
        )


class Simplex(Case):
    """Dirichlet shares of multinomial counts, one of which is zero."""

    name = "dirichlet_multinomial"

    def __init__(self):
        self.point = {"shares": [0.55, 0.3, 0.1, 0.04, 0.01]}
        self.counts = np.array([112, 61, 20, 7, 0])
        self.log_coefficient = gammaln(201) - gammaln(self.counts + 1).sum()

    def build(self):
        with pm.Model() as model:
            shares = pm.Dirichlet("shares", np.ones(5))
            pm.Multinomial("counts", 200, shares, observed=self.counts)
        return model

    def log_density(self, shares):
        return gammaln(5) + self.log_coefficient + total(xlogy(self.counts, shares))

    def reference(self):
        posterior = stats.dirichlet(self.counts + 1)
        log_z = float(stats.dirichlet_multinomial.logpmf(self.counts, np.ones(5), 200))
        return Reference({"shares": posterior.mean()}, {"shares": np.sqrt(posterior.var())}, log_z)


class Ordered(Case):
    """Increasing group means. The transform cuts the prior to 1/24 of its mass."""

    name = "ordered"

    def __init__(self):
        self.point = {"mu": [-1.0, 0.2, 0.6, 2.0], "sigma": 1.0}
        self.bounds = {"sigma": POSITIVE}
        self.y = random_stream(31).normal([-1, 0.4, 0.4, 2], 1, (6, 4))

    def build(self):
        ordered = pm.distributions.transforms.ordered
        with pm.Model() as model:
            mu = pm.Normal("mu", 0, 5, shape=4, transform=ordered, initval=np.arange(4.0))
            sigma = pm.HalfNormal("sigma", 2)
            pm.Normal("y", mu, sigma, observed=self.y)
        return model

    def log_density(self, mu, sigma):
        return total(
            np.where(np.diff(mu) > 0, 0, -np.inf),
            stats.norm.logpdf(mu, 0, 5),
            stats.halfnorm.logpdf(sigma, scale=2),
            stats.norm.logpdf(self.y, mu[:, None], sigma[:, None]),
        )


class ZeroSum(Case):
    """A one-way layout with unequal groups and effects that sum to zero."""

    name = "zero_sum"

    def __init__(self):
        effects = np.array([-2, -0.5, 0, 1, 1.5])
        self.point = {"level": 10.0, "effects": effects, "sigma": 1.0}
        self.group = np.repeat(np.arange(5), [2, 4, 6, 10, 18])
        self.y = random_stream(32).normal(10 + effects[self.group], 1)

    def build(self):
        with pm.Model(coords={"group": list("abcde")}) as model:
            level = pm.Normal("level", 0, 20)
            effects = pm.ZeroSumNormal("effects", 3, dims="group")
            sigma = pm.HalfNormal("sigma", 2)
            pm.Normal("y", level + effects[self.group], sigma, observed=self.y)
        return model

    def log_density(self, level, effects, sigma):
        return total(
            stats.norm.logpdf(level, 0, 20),
            stats.norm.logpdf(effects @ linalg.helmert(5).T, 0, 3),
            stats.halfnorm.logpdf(sigma, scale=2),
            stats.norm.logpdf(self.y, level + effects[:, self.group], sigma),
        )

    def reference(self):
        sigma, log_width = cells(np.linspace(0.3, 3, 200))
        design = np.column_stack([np.ones(len(self.y)), np.eye(5)[self.group]])
        prior = linalg.block_diag(20, 3 * linalg.helmert(5).T)
        log_z, mean, variance = stacked(linear_gaussian(design, self.y, s, prior) for s in sigma)
        return mixture(
            log_z + stats.halfnorm.logpdf(sigma, scale=2) + log_width,
            {"level": mean[:, 0], "effects": mean[:, 1:], "sigma": sigma},
            {"level": variance[:, 0], "effects": variance[:, 1:]},
        )


class Covariance(Case):
    """Mean and covariance of three correlated measurements, with an LKJ(2) prior."""

    name = "lkj_covariance"
    log_normaliser = float(np.log(3 * np.pi**2 / 16))  # Of det R over 3 x 3 correlation matrices.
    # PyMC 5 multiplies by the normaliser where it should divide.
    logp_offset = 2 * log_normaliser if pm.__version__.startswith("5.") else 0.0

    def __init__(self):
        self.point = {"mu": [1.0, -2.0, 5.0], "chol": [1.0, 1.6, 1.2, -0.2, 0.1, 0.4]}
        self.bounds = {"chol": ([0, -np.inf, 0, -np.inf, -np.inf, 0], np.inf)}
        factor = self.unpack(np.array([self.point["chol"]]))[0]
        self.y = self.point["mu"] + random_stream(33).normal(size=(40, 3)) @ factor.T

    def build(self):
        with pm.Model() as model:
            mu = pm.Normal("mu", 0, 10, shape=3)
            chol, _, _ = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
            pm.MvNormal("y", mu, chol=chol, observed=self.y)
        return model

    @staticmethod
    def unpack(packed):
        factor = np.zeros((len(packed), 3, 3))
        factor[:, *np.tril_indices(3)] = packed
        return factor

    def log_density(self, mu, chol):
        factor = self.unpack(chol)
        diagonal, sd = np.einsum("nii->ni", factor), np.linalg.norm(factor, axis=2)
        whitened = np.linalg.inv(factor) @ (self.y.T - mu[:, :, None])
        return -self.log_normaliser + total(
            stats.norm.logpdf(mu, 0, 10),
            stats.expon.logpdf(sd),
            2 * np.log(diagonal / sd),
            [3, 2, 1] * np.log(diagonal / sd) - [0, 1, 2] * np.log(sd),  # factor -> (sd, R)
            stats.norm.logpdf(whitened) - np.log(diagonal)[:, :, None],
        )

    def quantities(self, mu, chol):
        return {"mu": mu, "chol": chol, "chol_stds": np.linalg.norm(self.unpack(chol), axis=2)}


CASES = [DependentBounds(), Simplex(), Ordered(), ZeroSum(), Covariance()]
