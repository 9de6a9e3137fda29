"""Fit the Lotka-Volterra equations to twenty-one years of lynx and hare pelts."""

import argparse
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import pymc_igsmc as ig

# Hudson's Bay Company pelts in thousands (Hewitt 1921, tabulated by Howard 2009).
YEARS = np.arange(1900, 1921)
HARE = [30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1,
        40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7]  # fmt: skip
LYNX = [4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4,
        8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6]  # fmt: skip
PELTS = np.column_stack([HARE, LYNX])


def predator_prey(y, t, p):
    hare, lynx = y[0], y[1]
    return [(p[0] - p[1] * lynx) * hare, (p[3] * hare - p[2]) * lynx]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the figure")
    parser.add_argument("--quick", action="store_true", help="use fewer draws")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)

    ode = ig.ODE(predator_prey, YEARS, n_states=2, n_theta=4, t0=1900)
    with pm.Model(coords={"species": ["hare", "lynx"]}):
        alpha = pm.TruncatedNormal("alpha", 1, 0.5, lower=0)
        beta = pm.TruncatedNormal("beta", 0.05, 0.05, lower=0)
        gamma = pm.TruncatedNormal("gamma", 1, 0.5, lower=0)
        delta = pm.TruncatedNormal("delta", 0.05, 0.05, lower=0)
        initial = pm.LogNormal("initial", np.log(10), 1, dims="species")
        sigma = pm.LogNormal("sigma", -1, 1, dims="species")
        animals = ode(initial, [alpha, beta, gamma, delta])
        pm.LogNormal("pelts", pm.math.log(animals), sigma, observed=PELTS)
        draws = 500 if options.quick else 2000
        idata = pm.sample_smc(draws, kernel=ig.MMALAKernel, chains=2, random_seed=1)
    print(az.summary(idata, round_to=4))
    print(ig.evidence(idata))

    # Solve again on a fine grid for smooth curves, and add the noise for the band of new counts.
    found = {name: np.concatenate(x.values) for name, x in idata.posterior.data_vars.items()}
    rates = np.column_stack([found[name] for name in ("alpha", "beta", "gamma", "delta")])
    grid = np.linspace(1900, 1920, 201)
    curves = ode.replace(times=grid).solve(found["initial"], rates).y
    counts = np.random.default_rng(1).lognormal(np.log(curves), found["sigma"][:, None])
    labels = ["hare pelts (thousands)", "lynx pelts (thousands)"]
    axes = ig.plot_fit(curves, grid, PELTS, data_times=YEARS, predictive=counts, labels=labels)
    for ax in axes:
        ax.set(xlabel="year", xticks=YEARS[::5], ylim=(0, 120))
    axes[0].figure.savefig(options.output / "lynx_hare.png", dpi=110)


if __name__ == "__main__":
    main()
