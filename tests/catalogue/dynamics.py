"""ODE models. Right-hand sides, times and data come first, for the benchmarks to import too."""

from functools import cached_property

import numba
import numpy as np
import pymc as pm
from scipy import stats
from scipy.integrate import odeint

import pymc_igsmc as ig
from tests.catalogue.case import POSITIVE, Case, Reference, random_stream, total
from tests.catalogue.solvers import accurate, measured, runge_kutta


def predator_prey(y, t, p):
    return [(p[0] - p[1] * y[1]) * y[0], (p[3] * y[0] - p[2]) * y[1]]


def fitzhugh_nagumo(y, t, p):
    return [p[2] * (y[0] - y[0] * y[0] * y[0] / 3 + y[1]), (p[0] - y[0] - p[1] * y[1]) / p[2]]


def sir(y, t, p):
    infections, recoveries = p[0] * y[0] * y[1] / SCHOOL_SIZE, p[1] * y[1]
    return [-infections, infections - recoveries, recoveries]


def robertson(y, t, p):
    slow, fast, back = p[0] * y[0], p[1] * y[1] ** 2, p[2] * y[1] * y[2]
    return [back - slow, slow - fast - back, fast]


def hill(y, t, p):
    return [1 - 0.25 * y[0], p[0] * y[0] ** p[2] / (p[1] ** p[2] + y[0] ** p[2]) - p[3] * y[1]]


def turnover(y, t, p):
    return [-0.3 * y[0], p[0] * (1 - y[0] / (p[2] + y[0])) - p[1] * y[1]]


def oral_dose(y, t, p):
    return [-p[0] * y[0], p[0] * y[0] - p[1] * y[1]]


def oral_concentrations(log_parameters):
    """The solution of `oral_dose` over the volume, for (..., subject, 3) logs of ka, ke and V."""
    subjects = []
    for subject, (times, doses) in enumerate(zip(DOSING_TIMES, DOSING_DOSES, strict=True)):
        ka, ke, volume = np.split(np.exp(log_parameters[..., subject, :]), 3, axis=-1)
        delays = [(np.maximum(times - time, 0), amount) for time, _, amount in doses]
        curves = sum(amount * (np.exp(-ke * t) - np.exp(-ka * t)) for t, amount in delays)
        subjects.append(curves * ka / (ka - ke) / volume)
    return np.concatenate(subjects, axis=-1)


def dosing_schedule(subject):
    """Two to four doses, a profile after the first, a trough at the last, and its washout."""
    interval, count = (8.0, 12.0)[subject % 2], 2 + subject % 3
    doses = [(k * interval, 0, 100.0 + 50 * (subject // 4)) for k in range(count)]
    delay = random_stream(100 + subject).uniform(0.85, 1.15, 10)
    first, last = np.split(np.round(delay * [0.25, 0.5, 1, 2, 4, 6.5, 1, 4, 12, 24], 2), [6])
    times = np.concatenate([first, doses[-1][0] + np.append(0, last)])
    return np.delete(times, [3, 8][: subject % 3]), doses


# Hudson's Bay Company pelts in thousands, 1900 to 1920 (Hewitt 1921, tabulated by Howard 2009).
HARE = [30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1,
        40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7]  # fmt: skip
LYNX = [4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4,
        8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6]  # fmt: skip
LYNX_HARE_TIMES = np.arange(21.0)
LYNX_HARE_DATA = np.column_stack([HARE, LYNX])

# Boys in bed each day: "Influenza in a boarding school", British Medical Journal, 4 March 1978.
SCHOOL_SIZE = 763
EPIDEMIC_Y0 = [SCHOOL_SIZE - 1.0, 1.0, 0.0]
EPIDEMIC_TIMES = np.arange(1.0, 15.0)
EPIDEMIC_DATA = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])

# Starts, parameters, noise and priors of the next two are those of Sim, Filippi and Stumpf,
# "Information Geometry and Sequential Monte Carlo Samplers". The times and data are ours.
FITZHUGH_NAGUMO_Y0, FITZHUGH_NAGUMO_THETA = [-1.0, 1.0], [0.2, 0.2, 3.0]
FITZHUGH_NAGUMO_TIMES, FITZHUGH_NAGUMO_NOISE = 0.8 * np.arange(1, 26), np.sqrt(0.05)
FITZHUGH_NAGUMO_DATA = measured(
    accurate(fitzhugh_nagumo, FITZHUGH_NAGUMO_Y0, FITZHUGH_NAGUMO_THETA, FITZHUGH_NAGUMO_TIMES)
    + random_stream(60).normal(0, FITZHUGH_NAGUMO_NOISE, (25, 2))
)

LOTKA_VOLTERRA_Y0, LOTKA_VOLTERRA_THETA = [15.0, 30.0], [8.0, 0.5, 0.2, 0.01]
LOTKA_VOLTERRA_TIMES, LOTKA_VOLTERRA_NOISE = 0.4 * np.arange(1, 26), np.sqrt(0.4)
LOTKA_VOLTERRA_DATA = measured(
    accurate(predator_prey, LOTKA_VOLTERRA_Y0, LOTKA_VOLTERRA_THETA, LOTKA_VOLTERRA_TIMES)
    + random_stream(61).normal(0, LOTKA_VOLTERRA_NOISE, (25, 2))
)

ROBERTSON_Y0, ROBERTSON_THETA = [1.0, 0.0, 0.0], [0.04, 3e7, 1e4]
ROBERTSON_TIMES = np.geomspace(0.01, 1e4, 13)
ROBERTSON_DATA = measured(
    accurate(robertson, ROBERTSON_Y0, ROBERTSON_THETA, ROBERTSON_TIMES)
    * random_stream(62).lognormal(0, 0.1, (13, 3))
)

HILL_Y0, HILL_THETA = [0.0, 0.0], [3.0, 2.0, 3.0, 0.5]
HILL_TIMES = 0.5 * np.arange(1, 31)
HILL_DATA = measured(
    accurate(hill, HILL_Y0, HILL_THETA, HILL_TIMES)[:, 1] + random_stream(63).normal(0, 0.15, 30)
)

TURNOVER_DOSE, TURNOVER_THETA = 20.0, [15.0, 0.3, 2.0]
TURNOVER_TIMES = np.array([0.0, 1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 30, 36])
TURNOVER_DATA = measured(
    accurate(turnover, [TURNOVER_DOSE, 50], TURNOVER_THETA, TURNOVER_TIMES)[:, 1]
    * random_stream(64).lognormal(0, 0.08, 14)
)

DOSING_TIMES, DOSING_DOSES = map(list, zip(*map(dosing_schedule, range(10)), strict=True))
DOSING_LOG_PARAMETERS = random_stream(65).normal(np.log([1.2, 0.12, 30]), [0.5, 0.35, 0.3], (10, 3))
DOSING_DATA = measured(
    random_stream(66).lognormal(np.log(oral_concentrations(DOSING_LOG_PARAMETERS)), 0.12)
)


def positive_normal(x, mu, sigma):
    return stats.norm.logpdf(x, mu, sigma) - stats.norm.logsf(0, mu, sigma)


class LynxHare(Case):
    """Predator and prey, with the initial state and both noise scales estimated."""

    name = "lynx_hare"

    def __init__(self):
        rates = {"alpha": 0.54764, "beta": 0.02777, "gamma": 0.79943, "delta": 0.02407}
        self.point = rates | {"initial": [34.031, 5.9419], "sigma": [0.24811, 0.25155]}
        self.bounds = dict.fromkeys(self.point, POSITIVE)

    def build(self):
        ode = ig.ODE(predator_prey, LYNX_HARE_TIMES, n_states=2, n_theta=4)
        with pm.Model() as model:
            alpha = pm.TruncatedNormal("alpha", 1, 0.5, lower=0)
            beta = pm.TruncatedNormal("beta", 0.05, 0.05, lower=0)
            gamma = pm.TruncatedNormal("gamma", 1, 0.5, lower=0)
            delta = pm.TruncatedNormal("delta", 0.05, 0.05, lower=0)
            initial = pm.LogNormal("initial", np.log(10), 1, shape=2)
            sigma = pm.LogNormal("sigma", -1, 1, shape=2)
            animals = ode(initial, [alpha, beta, gamma, delta])
            pm.LogNormal("pelts", pm.math.log(animals), sigma, observed=LYNX_HARE_DATA)
        return model

    def log_density(self, alpha, beta, gamma, delta, initial, sigma):
        theta = np.hstack([alpha, beta, gamma, delta])
        animals = runge_kutta(predator_prey, initial, theta, LYNX_HARE_TIMES, 0.05)
        return total(
            positive_normal(theta, [1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05]),
            stats.lognorm.logpdf(initial, 1, scale=10),
            stats.lognorm.logpdf(sigma, 1, scale=np.exp(-1)),
            stats.lognorm.logpdf(LYNX_HARE_DATA, sigma[:, None], scale=animals),
        )

    def reference(self):
        """From 2 million importance draws; the log evidence is good to 0.001."""
        sds = [0.06403, 0.00423, 0.09071, 0.00358, [2.9214, 0.52943], [0.04319, 0.04400]]
        mean = {name: np.array(x) for name, x in self.point.items()}
        return Reference(mean, dict(zip(mean, map(np.array, sds), strict=True)), -146.685)


class FitzHughNagumo(Case):
    """A spiking neuron under positive normal priors centred on the truth."""

    name = "fitzhugh_nagumo"
    prior_sd = (0.3, 0.3, 1.5)

    def __init__(self):
        self.point = {"theta": FITZHUGH_NAGUMO_THETA}
        self.bounds = {"theta": POSITIVE}

    def prior(self):
        return pm.TruncatedNormal("theta", FITZHUGH_NAGUMO_THETA, self.prior_sd, lower=0)

    def log_prior(self, theta):
        return positive_normal(theta, FITZHUGH_NAGUMO_THETA, self.prior_sd)

    def build(self):
        ode = ig.ODE(fitzhugh_nagumo, FITZHUGH_NAGUMO_TIMES, n_states=2, n_theta=3)
        with pm.Model() as model:
            states = ode(FITZHUGH_NAGUMO_Y0, self.prior())
            pm.Normal("y", states, FITZHUGH_NAGUMO_NOISE, observed=FITZHUGH_NAGUMO_DATA)
        return model

    def log_density(self, theta):
        y = runge_kutta(fitzhugh_nagumo, FITZHUGH_NAGUMO_Y0, theta, FITZHUGH_NAGUMO_TIMES, 0.025)
        fit = stats.norm.logpdf(FITZHUGH_NAGUMO_DATA, y, FITZHUGH_NAGUMO_NOISE)
        return total(self.log_prior(theta), fit)


class FitzHughNagumoUniform(FitzHughNagumo):
    """The same data under uniform priors, which add no curvature to the metric."""

    name = "fitzhugh_nagumo_uniform"
    upper = (1.0, 1.0, 7.0)

    def __init__(self):
        super().__init__()
        self.bounds = {"theta": (0, self.upper)}

    def prior(self):
        return pm.Uniform("theta", 0, self.upper)

    def log_prior(self, theta):
        return stats.uniform.logpdf(theta, 0, self.upper)


class LotkaVolterra(Case):
    """Prey that range over six orders of magnitude, and a posterior far narrower than the prior."""

    name = "lotka_volterra"
    importance_draws = 100_000
    prior_sd = (2, 0.1, 0.05, 0.004)

    def __init__(self):
        self.point = {"theta": LOTKA_VOLTERRA_THETA}
        self.bounds = {"theta": POSITIVE}

    def build(self):
        ode = ig.ODE(predator_prey, LOTKA_VOLTERRA_TIMES, n_states=2, n_theta=4)
        with pm.Model() as model:
            theta = pm.TruncatedNormal("theta", LOTKA_VOLTERRA_THETA, self.prior_sd, lower=0)
            states = ode(LOTKA_VOLTERRA_Y0, theta)
            pm.Normal("y", states, LOTKA_VOLTERRA_NOISE, observed=LOTKA_VOLTERRA_DATA)
        return model

    def log_density(self, theta):
        y = runge_kutta(predator_prey, LOTKA_VOLTERRA_Y0, theta, LOTKA_VOLTERRA_TIMES, 0.004)
        fit = stats.norm.logpdf(LOTKA_VOLTERRA_DATA, y, LOTKA_VOLTERRA_NOISE)
        return total(positive_normal(theta, LOTKA_VOLTERRA_THETA, self.prior_sd), fit)


class Epidemic(Case):
    """SIR with overdispersed counts of the infected."""

    name = "epidemic"

    def __init__(self):
        self.point = {"beta": 1.7, "gamma": 0.5, "dispersion": 0.1}
        self.bounds = dict.fromkeys(self.point, POSITIVE)

    def build(self):
        ode = ig.ODE(sir, EPIDEMIC_TIMES, n_states=3, n_theta=2)
        with pm.Model() as model:
            beta = pm.TruncatedNormal("beta", 2, 1, lower=0)
            gamma = pm.TruncatedNormal("gamma", 0.4, 0.5, lower=0)
            dispersion = pm.Exponential("dispersion", 5)
            pm.Deterministic("R0", beta / gamma)
            infected = ode(EPIDEMIC_Y0, [beta, gamma])[:, 1]
            pm.NegativeBinomial("in_bed", mu=infected, alpha=1 / dispersion, observed=EPIDEMIC_DATA)
        return model

    def log_density(self, beta, gamma, dispersion):
        theta = np.hstack([beta, gamma])
        infected = runge_kutta(sir, EPIDEMIC_Y0, theta, EPIDEMIC_TIMES, 0.05)[..., 1]
        return total(
            positive_normal(theta, [2, 0.4], [1, 0.5]),
            stats.expon.logpdf(dispersion, scale=0.2),
            stats.nbinom.logpmf(EPIDEMIC_DATA, 1 / dispersion, 1 / (1 + dispersion * infected)),
        )

    def quantities(self, **values):
        reported = super().quantities(**values)
        return reported | {"R0": reported["beta"] / reported["gamma"]}


class StiffNetwork(Case):
    """Robertson's reactions, with rates nine orders of magnitude apart."""

    name = "stiff_network"
    importance_draws = 30_000
    prior_median = (0.1, 1e7, 3e3)

    def __init__(self):
        self.point = {"rates": ROBERTSON_THETA, "sigma": 0.1}
        self.bounds = dict.fromkeys(self.point, POSITIVE)

    def build(self):
        ode = ig.ODE(robertson, ROBERTSON_TIMES, n_states=3, n_theta=3, atol=1e-12)
        with pm.Model() as model:
            rates = pm.LogNormal("rates", np.log(self.prior_median), np.log(10))
            sigma = pm.HalfNormal("sigma", 0.5)
            pm.LogNormal("y", pm.math.log(ode(ROBERTSON_Y0, rates)), sigma, observed=ROBERTSON_DATA)
        return model

    @cached_property
    def compiled(self):
        return numba.njit(robertson)

    def log_density(self, rates, sigma):
        grid = np.append(0, ROBERTSON_TIMES)
        y = [odeint(self.compiled, ROBERTSON_Y0, grid, (k,), rtol=1e-8, atol=1e-15) for k in rates]
        return total(
            stats.lognorm.logpdf(rates, np.log(10), scale=self.prior_median),
            stats.halfnorm.logpdf(sigma, scale=0.5),
            stats.lognorm.logpdf(ROBERTSON_DATA, sigma[:, None], scale=np.array(y)[:, 1:]),
        )


class Hill(Case):
    """An inducer rises from zero and switches on a gene; the Hill exponent is estimated."""

    name = "hill"
    importance_draws = 500_000
    exploring_sweeps = 600

    def __init__(self):
        self.point = dict(zip(["vmax", "half", "n", "decay"], HILL_THETA, strict=True), sigma=0.15)
        self.bounds = dict.fromkeys(self.point, POSITIVE) | {"n": (0.5, 8)}

    def build(self):
        ode = ig.ODE(hill, HILL_TIMES, n_states=2, n_theta=4)
        with pm.Model() as model:
            vmax = pm.LogNormal("vmax", 1, 1)
            half = pm.LogNormal("half", 0, 1)
            n = pm.Uniform("n", 0.5, 8)
            decay = pm.LogNormal("decay", -1, 0.5)
            sigma = pm.HalfNormal("sigma", 1)
            pm.Deterministic("log_scales", pm.math.log(pm.math.stack([vmax, half, decay])))
            pm.Normal("y", ode(HILL_Y0, [vmax, half, n, decay])[:, 1], sigma, observed=HILL_DATA)
        return model

    def log_density(self, vmax, half, n, decay, sigma):
        y = runge_kutta(hill, HILL_Y0, np.hstack([vmax, half, n, decay]), HILL_TIMES, 0.25)
        return total(
            stats.lognorm.logpdf(np.hstack([vmax, half]), 1, scale=np.exp([1, 0])),
            stats.lognorm.logpdf(decay, 0.5, scale=np.exp(-1)),
            stats.uniform.logpdf(n, 0.5, 7.5),
            stats.halfnorm.logpdf(sigma),
            stats.norm.logpdf(HILL_DATA, y[..., 1], sigma),
        )

    def quantities(self, vmax, half, n, decay, sigma):
        """The three scales grow together along a thin ridge, so their raw sds are erratic."""
        log_scales = np.log(np.hstack([vmax, half, decay]))
        return super().quantities(n=n, sigma=sigma) | {"log_scales": log_scales}


class Turnover(Case):
    """A drug inhibits the production of a response that starts at its steady state."""

    name = "turnover"
    importance_draws = 200_000

    def __init__(self):
        self.point = dict(zip(["k_in", "k_out", "ic50"], TURNOVER_THETA, strict=True), sigma=0.08)
        self.bounds = dict.fromkeys(self.point, POSITIVE)

    def build(self):
        ode = ig.ODE(turnover, TURNOVER_TIMES, n_states=2, n_theta=3)
        with pm.Model() as model:
            k_in = pm.LogNormal("k_in", 2, 1.5)
            k_out = pm.LogNormal("k_out", -1, 1.5)
            ic50 = pm.LogNormal("ic50", 0, 1.5)
            sigma = pm.HalfNormal("sigma", 0.5)
            response = ode([TURNOVER_DOSE, k_in / k_out], [k_in, k_out, ic50])[:, 1]
            pm.LogNormal("y", pm.math.log(response), sigma, observed=TURNOVER_DATA)
        return model

    def log_density(self, k_in, k_out, ic50, sigma):
        theta = np.hstack([k_in, k_out, ic50])
        y0 = np.hstack([np.full_like(k_in, TURNOVER_DOSE), k_in / k_out])
        response = runge_kutta(turnover, y0, theta, TURNOVER_TIMES, 0.2)[..., 1]
        return total(
            stats.lognorm.logpdf(theta, 1.5, scale=np.exp([2, -1, 0])),
            stats.halfnorm.logpdf(sigma, scale=0.5),
            stats.lognorm.logpdf(TURNOVER_DATA, sigma, scale=response),
        )


class Dosing(Case):
    """Ten subjects on repeated oral doses, in a centred hierarchy of 37 parameters."""

    name = "dosing"
    importance_draws = 600_000
    prior_median = (1.0, 0.1, 25.0)

    def __init__(self):
        self.point = {
            "mu": DOSING_LOG_PARAMETERS.mean(axis=0),
            "omega": DOSING_LOG_PARAMETERS.std(axis=0),
            "log_parameters": DOSING_LOG_PARAMETERS,
            "sigma": 0.12,
        }
        self.bounds = {"omega": POSITIVE, "sigma": POSITIVE}

    def build(self):
        ode = ig.ODE(oral_dose, DOSING_TIMES, n_states=2, n_theta=2, doses=DOSING_DOSES)
        subject = np.repeat(np.arange(10), [len(times) for times in DOSING_TIMES])
        with pm.Model(coords={"subject": range(10), "parameter": ["ka", "ke", "V"]}) as model:
            mu = pm.Normal("mu", np.log(self.prior_median), 0.5, dims="parameter")
            omega = pm.HalfNormal("omega", 0.5, dims="parameter")
            log_parameters = pm.Normal("log_parameters", mu, omega, dims=("subject", "parameter"))
            sigma = pm.HalfNormal("sigma", 0.5)
            amount = ode([0.0, 0.0], pm.math.exp(log_parameters[:, :2]))[ode.mask][:, 1]
            log_concentration = pm.math.log(amount) - log_parameters[subject, 2]
            pm.LogNormal("concentration", log_concentration, sigma, observed=DOSING_DATA)
        return model

    def log_density(self, mu, omega, log_parameters, sigma):
        log_parameters = log_parameters.reshape(-1, 10, 3)
        return total(
            stats.norm.logpdf(mu, np.log(self.prior_median), 0.5),
            stats.halfnorm.logpdf(np.hstack([omega, sigma]), scale=0.5),
            stats.norm.logpdf(log_parameters, mu[:, None], omega[:, None]),
            stats.lognorm.logpdf(DOSING_DATA, sigma, scale=oral_concentrations(log_parameters)),
        )


CASES = [
    LynxHare(),
    FitzHughNagumo(),
    FitzHughNagumoUniform(),
    LotkaVolterra(),
    Epidemic(),
    StiffNetwork(),
    Hill(),
    Turnover(),
    Dosing(),
]
