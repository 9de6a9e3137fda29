"""Experiment 1: the effective sample size along three paths from N(0, 1) to N(5, 3).

The paper's claim is that, without resampling, it decays most slowly on the geodesic.
"""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pymc_igsmc as ig

WEIGHTINGS = {"standard": "Algorithm 1 weights", "marginal": "O(N²) weights"}
STYLES = {"geodesic": "o-C3", "straight line": "^-C2", "two stages": "D-C0"}


def three_paths():
    """The means and variances of 25 distributions on each path."""
    t = np.linspace(0, 1, 25)
    return {
        "geodesic": ig.normal_geodesic(0, 1, 5, 3, t),
        "straight line": (5 * t, 1 + 2 * t),
        "two stages": (5 * np.minimum(2 * t, 1), 1 + 2 * np.maximum(2 * t - 1, 0)),
    }


def log_density(mean, variance):
    return lambda x: -((x - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2


def relative_ess(means, variances, draws, runs, rng, **options):
    """ESS / N, with one row for each run and one column for each distribution."""
    path = list(map(log_density, means, variances))
    results = [
        ig.sample_path(
            path, rng.normal(size=draws), resample_threshold=0, random_seed=rng, **options
        )
        for _ in range(runs)
    ]
    return np.array([result.ess for result in results]) / draws


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few particles and few runs")
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the figure")
    args = parser.parse_args()
    draws, runs = (100, 3) if args.quick else (500, 100)
    args.output.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(1)

    figure = Figure(figsize=(11, 6), layout="constrained")
    plane, *panels = figure.subplot_mosaic("PAB;PCD").values()
    paths = three_paths()
    for name, path in paths.items():
        plane.plot(*path, STYLES[name], markersize=4, label=name)
    plane.set(xlabel="mean", ylabel="variance", title="25 distributions on each path")
    plane.legend()

    print(f"ESS / N over {runs} runs of {draws} particles, with standard errors")
    print(f"{'width':<7}{'weights':<10}{'path':<15}{'last stage':<16}mean of stages")
    stages = np.arange(1, 26)
    for (width, weighting), ax in zip(product((20, 6), WEIGHTINGS), panels, strict=True):
        for name, path in paths.items():
            ess = relative_ess(*path, draws, runs, rng, width=width, weighting=weighting)
            mean, error = ess.mean(axis=0), ess.std(axis=0, ddof=1) / np.sqrt(runs)
            [line] = ax.plot(stages, mean, STYLES[name], markersize=3)
            band = mean - 2 * error, mean + 2 * error
            ax.fill_between(stages, *band, color=line.get_color(), alpha=0.25, linewidth=0)
            overall_error = ess.mean(axis=1).std(ddof=1) / np.sqrt(runs)
            print(
                f"{width:<7}{weighting:<10}{name:<15}{mean[-1]:.3f} ({error[-1]:.3f})   "
                f"{mean.mean():.3f} ({overall_error:.3f})"
            )
        title = f"{WEIGHTINGS[weighting]}, proposal width {width}"
        ax.set(xlabel="distribution", ylabel="ESS / N", ylim=(0, 1.03), title=title)
    figure.savefig(args.output / "geodesic_ess.png", dpi=90)


if __name__ == "__main__":
    main()
