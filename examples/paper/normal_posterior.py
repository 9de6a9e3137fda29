"""Experiment 2: the mean and standard deviation of a normal, from 60 observations.

The paper's claim is that Algorithm 1 ends near the true values. We also check it by quadrature.
"""

import common
import numpy as np
from matplotlib.figure import Figure
from scipy import special, stats

import pymc_igsmc as ig


def quadrature():
    """Each parameter's grid and marginal density, and the log evidence."""
    mu, sigma = np.linspace(38, 62, 241), np.linspace(4, 18, 281)
    log_prior = stats.norm.logpdf(mu[:, None], 50, 20) + stats.norm.logpdf(sigma, 10, 2.5)
    log_prior -= stats.norm.logsf(0, 10, 2.5)
    data = common.normal_data()[:, None, None]
    log_joint = log_prior + stats.norm.logpdf(data, mu[:, None], sigma).sum(axis=0)
    mass, d_mu, d_sigma = special.softmax(log_joint), mu[1] - mu[0], sigma[1] - sigma[0]
    marginals = {"mu": (mu, mass.sum(axis=1) / d_mu), "sigma": (sigma, mass.sum(axis=0) / d_sigma)}
    return marginals, special.logsumexp(log_joint) + np.log(d_mu * d_sigma)


def main():
    args = common.arguments(__doc__)
    draws, runs = (200, 2) if args.quick else (1500, 27)
    idata = common.algorithm_1(
        common.normal_model(),
        "mMALA",
        draws,
        runs,
        schedule=ig.geometric_schedule(45, common.NORMAL_FIRST_BETA),
        step_size=0.4,
        keep_populations=True,
    )
    print(f"{runs} runs of {draws} particles")
    common.print_posteriors(common.NORMAL_TRUTH, {"mMALA": idata})
    common.print_statistics({"mMALA": idata})

    marginals, log_evidence = quadrature()
    print(f"\nQuadrature: log evidence {log_evidence:.3f}")
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    *panels, plane = figure.subplots(1, 3)
    for ax, (name, (grid, density)) in zip(panels, marginals.items(), strict=True):
        mean = np.average(grid, weights=density)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=density))
        print(f"Quadrature: {name} has mean {mean:.3f} and sd {sd:.3f}")
        first_run = idata.posterior[name].values[0]
        ax.hist(first_run, 30, density=True, color="r", alpha=0.6, label="Algorithm 1")
        ax.plot(grid, density, "k", label="quadrature")
        ax.axvline(common.NORMAL_TRUTH[name], color="purple", label="truth")
        ax.set(xlabel=name, ylabel="density", xlim=(mean - 4.5 * sd, mean + 4.5 * sd))
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    common.plot_populations(plane, ig.populations(idata), "mu", "sigma")
    plane.set(title="prior (black) to posterior (red)")
    common.save(figure, args.output / "normal_posterior.png")


if __name__ == "__main__":
    main()
