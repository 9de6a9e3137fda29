"""Hierarchical models, each with its answer from a closed form or from quadrature."""

import warnings
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import expit, logsumexp

import pymc_igsmc as ig
from tests.catalogue.exact import cells, linear_gaussian, mixture, stacked

N = 24
NAMES = [f"s{i}" for i in range(N)]
_rng = np.random.RandomState(0)
# Uneven data in no order, and a last subject with none.
WHO = _rng.permutation(np.repeat(np.arange(N - 1), _rng.randint(1, 7, N - 1)))
COVARIATE = _rng.normal(size=N)
EFFECTS = _rng.normal(0.5, 0.6, N)
LEVELS = (EFFECTS + 0.4 * COVARIATE)[WHO] + _rng.normal(0, 0.4, len(WHO))
IS_SEEN = np.arange(len(WHO)) % 9 > 0
TIMES = np.array([0.0, 0.3, 1.0, 2.0])
NOISE = _rng.normal(size=(2, N, len(TIMES)))
UNIFORM = _rng.uniform(size=(N, len(TIMES)))


def linear(form):
    with pm.Model(coords={"id": NAMES}) as model:
        mean = pm.Normal("mu", 0, 2) + pm.Normal("slope", 0, 1) * COVARIATE
        tau, sigma = pm.HalfNormal("tau", 1), pm.HalfNormal("sigma", 1)
        if form == "centred":
            theta = pm.Normal("theta", mean, tau, dims="id")
        elif form == "log-normal":
            theta = pm.Deterministic("theta", pt.log(pm.LogNormal("x", mean, tau, dims="id")))
        else:
            theta = pm.Deterministic("theta", mean + tau * pm.Normal("z", dims="id"))
        if form == "imputed":
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                pm.Normal("y", theta[WHO], sigma, observed=np.where(IS_SEEN, LEVELS, np.nan))
        else:
            pm.Normal("y", theta[WHO[IS_SEEN]], sigma, observed=LEVELS[IS_SEEN])
    return model


def linear_answer():
    (taus, tau_widths), (sigmas, sigma_widths) = (
        cells(np.linspace(*ends, 31)) for ends in [(0.1, 1.6), (0.2, 0.8)]
    )
    tau, sigma = (x.ravel() for x in np.meshgrid(taus, sigmas))
    theta = np.column_stack([np.ones(N), COVARIATE, np.eye(N)])
    report = np.vstack([np.eye(2, N + 2), theta])
    logs, means, variances = stacked(
        linear_gaussian(theta[WHO[IS_SEEN]], LEVELS[IS_SEEN], s, np.diag([2, 1, *[t] * N]), report)
        for t, s in zip(tau, sigma, strict=True)
    )
    logs += stats.halfnorm.logpdf([tau, sigma]).sum(axis=0) + tau_widths[0] + sigma_widths[0]
    named = ({"mu": x[:, 0], "slope": x[:, 1], "theta": x[:, 2:]} for x in (means, variances))
    return mixture(logs, next(named) | {"tau": tau, "sigma": sigma}, next(named))


LINES = np.column_stack([np.ones(len(TIMES)), TIMES])
GROWTH = np.column_stack([EFFECTS, 0.5 * EFFECTS + 0.4 * COVARIATE]) @ LINES.T + 0.3 * NOISE[0]


def correlated(centred):
    with pm.Model() as model:
        mu = pm.Normal("mu", shape=2)
        factor, corr, _ = pm.LKJCholeskyCov("factor", n=2, eta=1, sd_dist=pm.HalfNormal.dist(1))
        pm.Deterministic("rho", corr[0, 1])
        if centred:
            theta = pm.MvNormal("theta", mu, chol=factor, shape=(N, 2))
        else:
            theta = mu + (factor @ pm.Normal("z", shape=(2, N))).T
        pm.Normal("y", theta @ LINES.T, 0.3, observed=GROWTH)
    return model


def correlated_answer():
    """A subject's least-squares line is normal about its true one, and holds all that matters."""
    axes = [cells(np.linspace(*ends, 41)) for ends in [(0.2, 1.6), (0.15, 1.4), (-1, 1)]]
    a, b, rho = (x.ravel() for x in np.meshgrid(*(nodes for nodes, _ in axes)))
    fits, error = np.linalg.lstsq(LINES, GROWTH.T)[0].T, 0.3**2 * np.linalg.inv(LINES.T @ LINES)
    logs = stats.norm.logpdf(GROWTH, fits @ LINES.T, 0.3).sum()
    logs += N * np.linalg.slogdet(2 * np.pi * error)[1] / 2
    cov = np.array([[a * a, a * b * rho], [a * b * rho, b * b]]).T + error
    centre, of_centre = fits.mean(axis=0), np.linalg.inv(np.eye(2) + cov / N)
    scatter = (fits - centre).T @ (fits - centre)
    logs -= (N - 1) / 2 * np.linalg.slogdet(2 * np.pi * cov)[1] + np.log(N)
    logs -= (np.linalg.inv(cov) * scatter).sum(axis=(1, 2)) / 2
    logs += (np.linalg.slogdet(of_centre / (2 * np.pi))[1] - of_centre @ centre @ centre) / 2
    logs += stats.halfnorm.logpdf([a, b]).sum(axis=0) - np.log(2) + sum(w[0] for _, w in axes)
    # PyMC 5 multiplies by the normaliser of the correlation's density where it should divide.
    logs += 2 * np.log(2) * pm.__version__.startswith("5.")
    means = {"mu": of_centre @ centre, "factor_stds": np.column_stack([a, b]), "rho": rho}
    return mixture(logs, means, {"mu": 1 - np.einsum("nii->ni", of_centre)})


class OneEffect:
    """``theta ~ Normal(mu, tau)`` for each subject, with any likelihood.

    ``observe(theta)`` adds that to the model. ``log_likelihood(theta)`` is the same in NumPy, from
    (values, 1, 1) to (values, subjects, observations).
    """

    def __init__(self, observe, log_likelihood, centred=False):
        self.observe, self.log_likelihood, self.centred = observe, log_likelihood, centred

    def build(self):
        with pm.Model() as model:
            mu, tau = pm.Normal("mu", 0.3, 1), pm.LogNormal("tau", -0.7, 0.5)
            if self.centred:
                theta = pm.Normal("theta", mu, tau, shape=N)
            else:
                theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=N))
            self.observe(theta[:, None])
        return model

    def integrals(self, mu, tau, power=0):
        """Of ``theta**power`` times each subject's likelihood and prior."""
        theta, widths = cells(np.linspace(-7, 7, 1401))
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(self.log_likelihood(theta[:, None, None]), nan=-np.inf).sum(axis=2)
        weights = stats.norm.pdf(theta, mu[:, None], tau[:, None]) * np.exp(widths)
        return weights * theta**power @ np.exp(logs) + 1e-300

    def answer(self):
        axes = [cells(np.linspace(*x)) for x in [(-3, 3, 101), (-3, 1, 41)]]
        mu, log_tau = (x.ravel() for x in np.meshgrid(*(nodes for nodes, _ in axes)))
        tau = np.exp(log_tau)
        total, first, second = (self.integrals(mu, tau, power) for power in range(3))
        logs = stats.norm.logpdf(mu, 0.3) + stats.norm.logpdf(log_tau, -0.7, 0.5)
        logs += np.log(total).sum(axis=1) + sum(widths[0] for _, widths in axes)
        assert logs[np.abs(mu) > 2.9].max() < logsumexp(logs) - 12
        means = {"mu": mu, "tau": tau, "theta": first / total}
        return mixture(logs, means, {"theta": second / total - means["theta"] ** 2})


TRUE = EFFECTS[:, None]
COUNTS = stats.poisson.ppf(UNIFORM, np.exp(TRUE)).astype(int)
SUCCESSES = expit(2 * TRUE) > UNIFORM
CLIPPED = np.maximum(TRUE + 0.4 * NOISE[0], 0.4)
LIFETIMES = stats.weibull_min.ppf(UNIFORM, 2, scale=np.exp(TRUE))
RELATIVE = (TRUE + 1) * (1 + 0.3 * NOISE[0])
SQUARES = (0.5 * TRUE + 0.8) ** 2 + 0.3 * NOISE[0]
FOLDED = np.abs(TRUE) + 0.3 * NOISE[0]
LEFT = np.exp(-np.exp(TRUE) * TIMES) + 0.05 * NOISE[0]
MADE = stats.poisson.ppf(UNIFORM, 10 * (1 - np.exp(-np.exp(TRUE) * TIMES)))[:, 1:].astype(int)


def conversion(theta):
    def rates(y, t, p):
        return [-p[0] * y[0], p[0] * y[0]]

    amounts = ig.ODE(rates, TIMES, n_states=2, n_theta=1)([1.0, 0.0], pt.exp(theta))
    pm.Normal("left", amounts[..., 0], 0.05, observed=LEFT)
    pm.Poisson("made", 10 * amounts[:, 1:, 1], observed=MADE)


def conversion_density(theta):
    left = np.exp(-np.exp(theta) * TIMES)
    made = stats.poisson.logpmf(MADE, 10 * (1 - left[..., 1:]))
    return np.concatenate([stats.norm.logpdf(LEFT, left, 0.05), made], axis=2)


ONE_EFFECT = {
    "counts": OneEffect(
        lambda x: pm.Poisson("y", pt.exp(x), observed=COUNTS),
        lambda x: stats.poisson.logpmf(COUNTS, np.exp(x)),
        centred=True,
    ),
    "binary": OneEffect(
        lambda x: pm.Bernoulli("y", logit_p=2 * x, observed=SUCCESSES),
        lambda x: stats.bernoulli.logpmf(SUCCESSES, expit(2 * x)),
    ),
    "censored": OneEffect(
        lambda x: pm.Censored("y", pm.Normal.dist(x, 0.4), 0.4, None, observed=CLIPPED),
        lambda x: np.where(
            CLIPPED > 0.4, stats.norm.logpdf(CLIPPED, x, 0.4), stats.norm.logcdf(0.4, x, 0.4)
        ),
    ),
    "no Fisher information": OneEffect(
        lambda x: pm.Potential(
            "y", pm.logp(pm.Weibull.dist(2, pt.exp(x) + 0 * TIMES), LIFETIMES).sum()
        ),
        lambda x: stats.weibull_min.logpdf(LIFETIMES, 2, scale=np.exp(x)),
    ),
    "a scale that can be negative": OneEffect(
        lambda x: pm.Normal("y", x + 1, 0.3 * (x + 1), observed=RELATIVE),
        lambda x: stats.norm.logpdf(RELATIVE, x + 1, 0.3 * (x + 1)),
    ),
    "two modes of the population": OneEffect(
        lambda x: pm.Normal("y", x**2, 0.3, observed=SQUARES),
        lambda x: stats.norm.logpdf(SQUARES, x**2, 0.3),
    ),
    "two modes of each subject": OneEffect(
        lambda x: pm.Normal("y", abs(x), 0.3, observed=FOLDED),
        lambda x: stats.norm.logpdf(FOLDED, abs(x), 0.3),
        centred=True,
    ),
    "an ODE with two outcomes": OneEffect(conversion, conversion_density),
}
CASES = (
    {x: (partial(linear, x), linear_answer) for x in ("centred", "log-normal", "plain", "imputed")}
    | {f"LKJ, centred={x}": (partial(correlated, x), correlated_answer) for x in (True, False)}
    | {name: (case.build, case.answer) for name, case in ONE_EFFECT.items()}
)
