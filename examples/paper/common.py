"""The models, sampler settings and plots that the experiments share.

They follow Sim, Filippi and Stumpf, "Information Geometry and Sequential Monte Carlo Samplers".
docs/paper.md says which settings are the paper's and which are ours.
"""

import argparse
import logging
import warnings
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np
import pymc as pm
from matplotlib import colormaps
from matplotlib.figure import Figure
from PIL import Image
from scipy import stats

import pymc_igsmc as ig

DATA_SEED = 1
RESAMPLE_THRESHOLD = 0.3
NORMAL_TRUTH = {"mu": 50.0, "sigma": 10.0}
NORMAL_FIRST_BETA = 5e-4
STYLES = {"mMALA": "o-C3", "simplified mMALA": "s-C0", "random walk": "D-C2"}
KERNELS = list(STYLES)

_seeds = count(1)


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the figures")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    # Several of these runs mix badly. The scripts measure how badly, in place of the warnings.
    warnings.simplefilter("ignore", ig.SamplingWarning)
    return args


def positive_normal(name, mu, sigma):
    """Without a transform, since the paper moves its particles in natural coordinates."""
    return pm.TruncatedNormal(name, mu, sigma, lower=0, default_transform=None)


def normal_data():
    return np.random.default_rng(DATA_SEED).normal(*NORMAL_TRUTH.values(), size=60)


def normal_model():
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu", 50, 20), positive_normal("sigma", 10, 2.5)
        pm.Normal("x", mu, sigma, observed=normal_data())
    return model


@dataclass(frozen=True)
class System:
    """An ODE whose states are all observed, with normal noise of a known variance."""

    ode: ig.ODE
    start: dict[str, float]
    truth: dict[str, float]
    prior_sd: list[float]
    noise_variance: float
    step_size: float
    first_beta: float

    def settings(self, p):
        """The arguments of `algorithm_1` for a run over ``p`` distributions."""
        return {"schedule": ig.geometric_schedule(p, self.first_beta), "step_size": self.step_size}

    def solve(self, theta, times):
        return self.ode.replace(times=times).solve(list(self.start.values()), theta).y

    def data(self):
        exact = self.solve(list(self.truth.values()), self.ode.times)
        return np.random.default_rng(DATA_SEED).normal(exact, np.sqrt(self.noise_variance))

    def normal_prior(self):
        return list(map(positive_normal, self.truth, self.truth.values(), self.prior_sd))

    def model(self, prior=None):
        """``prior`` is a function that makes the list of parameters."""
        with pm.Model() as model:
            states = self.ode(list(self.start.values()), (prior or self.normal_prior)())
            pm.Normal("y", states, np.sqrt(self.noise_variance), observed=self.data())
        return model


def fitzhugh_nagumo():
    def rates(y, t, p):
        v, r, a, b, c = y[0], y[1], p[0], p[1], p[2]
        return [c * (v - v**3 / 3 + r), (a - v - b * r) / c]

    return System(
        ig.ODE(rates, np.linspace(0.8, 20, 25), n_states=2, n_theta=3),
        start={"V": -1.0, "R": 1.0},
        truth={"a": 0.2, "b": 0.2, "c": 3.0},
        prior_sd=[0.3, 0.3, 1.5],
        noise_variance=0.05,
        step_size=0.6,
        first_beta=5e-4,
    )


def lotka_volterra():
    def rates(y, t, p):
        prey, predators = y[0], y[1]
        return [prey * (p[0] - p[1] * predators), predators * (p[3] * prey - p[2])]

    return System(
        ig.ODE(rates, np.linspace(0.4, 10, 25), n_states=2, n_theta=4),
        start={"prey": 15.0, "predators": 30.0},
        truth={"alpha": 8.0, "beta": 0.5, "gamma": 0.2, "delta": 0.01},
        prior_sd=[2, 0.1, 0.05, 0.004],
        noise_variance=0.4,
        step_size=0.5,
        first_beta=1e-6,
    )


def sample(model, draws, runs, **options):
    """Independent runs, one after another on one core."""
    return pm.sample_smc(
        draws,
        model=model,
        chains=runs,
        cores=1,
        threads=1,
        random_seed=next(_seeds),
        progressbar=False,
        compute_convergence_checks=False,
        **options,
    )


def algorithm_1(model, kernel, draws, runs, *, schedule, step_size, **changes):
    """The paper's sampler, with one of `KERNELS`. The random walk has its own step size."""
    options = {
        "schedule": schedule,
        "n_steps": 1,
        "resample_threshold": RESAMPLE_THRESHOLD,
        "resampling": "multinomial",
        "bridge": False,
    }
    if kernel == "random walk":
        options |= {"kernel": ig.RandomWalkKernel, "step_size": 2.38 / len(model.free_RVs) ** 0.5}
    else:
        options |= {
            "kernel": ig.MMALAKernel,
            "drift": {"mMALA": "published", "simplified mMALA": "simplified"}[kernel],
            "prior_term": "hessian",
            "step_size": step_size,
        }
    return sample(model, draws, runs, **options | changes)


def reference(model, quick):
    """The package's adaptive defaults, as a yardstick for the runs with fixed settings."""
    return sample(model, 200 if quick else 2000, 2 if quick else 4, kernel=ig.MMALAKernel)


def draws_of(idata, names):
    """An array over (run, draw, parameter)."""
    return np.stack([idata.posterior[name].values for name in names], axis=-1)


def log_evidences(idata):
    return ig.tidy(idata).log_marginal_likelihood.max("stage").values


def with_error(values, digits=3):
    """The mean over runs, and the half-width of its 95% interval."""
    half = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return f"{np.mean(values):.{digits}f} ± {half:.{digits}f}"


def print_table(title, rows):
    """Each row is a dict from the columns' headings to its cells."""
    lines = [list(rows[0]), *([str(cell) for cell in row.values()] for row in rows)]
    widths = [max(map(len, column)) + 2 for column in zip(*lines, strict=True)]
    print(f"\n{title}")
    for line in lines:
        print("".join(map(str.ljust, line, widths)).rstrip(), flush=True)


def print_posteriors(truth, results):
    """The posterior that each of the named results gives, against the true values."""
    rows = []
    for label, idata in results.items():
        draws = draws_of(idata, truth)
        for x, (name, value) in zip(np.moveaxis(draws, -1, 0), truth.items(), strict=True):
            digits = 2 - int(np.floor(np.log10(x.std())))
            rows.append(
                {
                    "sampler": label,
                    "parameter": name,
                    "truth": value,
                    "mean": with_error(x.mean(axis=1), digits),
                    "sd": with_error(x.std(axis=1), digits),
                    "(mean - truth) / sd": f"{(x.mean() - value) / x.std():.2f}",
                }
            )
    print_table("Posterior, with 95% intervals over the runs", rows)


def print_statistics(results):
    """How each of the named runs of `algorithm_1` went."""
    rows = []
    for label, idata in results.items():
        table, draws = ig.tidy(idata), idata.posterior.sizes["draw"]
        ess = table.ess.values / draws
        before = np.where(table.resampled.values[:, :-1], 1, ess[:, :-1])
        rows.append(
            {
                "sampler": label,
                "acceptance": with_error(table.accept_rate.values.mean(axis=1)),
                "first 10 stages": with_error(table.accept_rate.values[:, :10].mean(axis=1), 4),
                "worst stage": f"{table.accept_rate.values.mean(axis=0).min():.4f}",
                "ESS kept a stage": with_error(np.exp(np.log(ess[:, 1:] / before).mean(axis=1))),
                "times below T": with_error((ess < RESAMPLE_THRESHOLD).sum(axis=1), 1),
                "log evidence": with_error(log_evidences(idata), 2),
            }
        )
    print_table("Sampler statistics, with 95% intervals over the runs", rows)


def save(figure, path):
    """Write a PNG with a palette, which makes it about a third of the size."""
    figure.savefig(path, dpi=90)
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path)


def plot_populations(ax, populations, x, y):
    """The first run's particles: black for the prior, then brighter greens, then red."""
    run = populations.isel(chain=0)
    colours = colormaps["Greens_r"](np.linspace(0.1, 0.7, run.sizes["population"] - 2))
    for xs, ys, colour in zip(run[x].values, run[y].values, ["k", *colours, "r"], strict=True):
        ax.plot(xs, ys, ".", color=colour, markersize=2, markeredgewidth=0, antialiased=False)
    ax.set(xlabel=x, ylabel=y)


def plot_paths(ax, paths, x, y, truth):
    """Drift paths from blue to red. A cross marks the last point inside the prior's support."""
    xs, ys = (paths[name].reshape(len(paths[name]), -1) for name in (x, y))
    lost = np.flatnonzero(np.isnan(xs[-1]))
    last = np.isfinite(xs[:, lost]).sum(axis=0) - 2
    ax.plot(xs, ys, color="0.55", linewidth=0.6)
    ax.plot(xs[0], ys[0], ".", color="C0")
    ax.plot(xs[last, lost], ys[last, lost], "xk", markersize=4)
    ax.plot(xs[-1], ys[-1], ".r")
    ax.plot(truth[x], truth[y], "^", color="purple")
    ax.set(xlabel=x, ylabel=y)


def posterior_figure(system, idata, yardstick):
    """Marginals on the diagonal, all populations below it, and the posterior alone above it."""
    names, populations = list(system.truth), ig.populations(idata)
    draws, truth = draws_of(idata, names)[0], list(system.truth.values())
    wanted = draws_of(yardstick, names).reshape(-1, len(names))
    figure = Figure(figsize=(2.7 * len(names), 2.3 * len(names)), layout="constrained")
    for (i, j), ax in np.ndenumerate(figure.subplots(len(names), len(names))):
        if i > j:
            plot_populations(ax, populations, names[j], names[i])
        elif i < j:
            ax.plot(wanted[:, j], wanted[:, i], ".", color="0.75", markersize=1, antialiased=False)
            ax.plot(draws[:, j], draws[:, i], ".r", markersize=1, antialiased=False)
            ax.plot(truth[j], truth[i], "^", color="purple")
            ax.set(xlabel=names[j], ylabel=names[i])
        else:
            bins = np.histogram_bin_edges(np.append(wanted[:, i], draws[:, i]), 25)
            ax.hist(draws[:, i], bins, density=True, color="r", alpha=0.6, label="Algorithm 1")
            ax.hist(wanted[:, i], bins, density=True, histtype="step", color="k", label="defaults")
            ax.axvline(truth[i], color="purple", label="truth")
            ax.set(xlabel=names[i], yticks=[])
        ax.locator_params(axis="x", nbins=3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def fit_figure(system, idata):
    """The data, and the mean and 95% band of the first run's solutions. It prints the misfit."""
    draws, times, data = draws_of(idata, system.truth)[0], system.ode.times, system.data()
    residuals = data - system.solve(draws, times).mean(axis=0)
    print(
        f"\nMean squared residual of the mean curve: {np.mean(residuals**2):.3f} "
        f"(noise variance {system.noise_variance})"
    )
    grid = np.linspace(0, times[-1], 500)
    curves, exact = system.solve(draws, grid), system.solve(list(system.truth.values()), grid)
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    for k, (ax, name) in enumerate(zip(figure.subplots(1, 2), system.start, strict=True)):
        band = np.quantile(curves[..., k], [0.025, 0.975], axis=0)
        ax.fill_between(grid, *band, color="r", alpha=0.25, linewidth=0, label="95% band")
        ax.plot(grid, curves[..., k].mean(axis=0), "r", linewidth=1, label="posterior mean")
        ax.plot(grid, exact[:, k], "--", color="purple", linewidth=1, label="truth")
        ax.plot(times, data[:, k], ".k", label="data")
        ax.set(xlabel="time", ylabel=name)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
