"""Experiment 4: the FitzHugh-Nagumo model, under a normal prior and a uniform one.

The paper's claims are that Algorithm 1 recovers the parameters under the normal prior, with little
gain over a random walk, and that a uniform prior makes the drift erratic and the moves fail.
"""

from itertools import combinations

import common
import numpy as np
import pymc as pm
from matplotlib.figure import Figure

import pymc_igsmc as ig

UPPER = {"a": 1, "b": 1, "c": 7}
STARTS = {
    "a": np.array([0.1, 0.3, 0.5])[:, None, None],
    "b": np.array([0.1, 0.3, 0.5])[:, None],
    "c": np.array([2.0, 3.0, 4.0]),
}


def uniform_model(system, **options):
    return system.model(lambda: [pm.Uniform(k, 0, top, **options) for k, top in UPPER.items()])


def drift_summary(paths, posterior):
    """Distances are in standard deviations of the posterior, allowing for its correlations."""
    points = np.stack([paths[k].reshape(len(paths[k]), -1) for k in UPPER], axis=-1)
    factor = np.linalg.cholesky(np.cov(posterior.T))
    offsets = (points[-1] - posterior.mean(axis=0)) @ np.linalg.inv(factor).T
    distances = np.linalg.norm(offsets, axis=1)
    return {
        "median first step": f"{np.median(np.linalg.norm(points[1] - points[0], axis=1)):.2f}",
        "paths": len(distances),
        "lost": np.isnan(distances).sum(),
        "end within 3 sd of the posterior mean": (distances < 3).sum(),
    }


def drift_figure(paths_by_case, truth):
    figure = Figure(figsize=(2.3 * len(paths_by_case), 6.5), layout="constrained")
    columns = figure.subplots(3, len(paths_by_case)).T
    for column, (label, paths) in zip(columns, paths_by_case.items(), strict=True):
        for ax, (x, y) in zip(column, combinations(truth, 2), strict=True):
            common.plot_paths(ax, paths, x, y, truth)
            ax.set(xlim=(-0.1 * UPPER[x], UPPER[x]), ylim=(-0.1 * UPPER[y], UPPER[y]))
        column[0].set_title(label.replace(", ", ",\n", 1), fontsize="medium")
    return figure


def acceptance_figure(results):
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    ax = figure.subplots()
    for label, idata in results.items():
        table = ig.tidy(idata).mean("chain")
        ax.loglog(table.beta, table.accept_rate.where(table.accept_rate > 0), ".-", label=label)
    ax.axhline(0.01, color="k", linestyle=":")
    ax.set(xlabel="beta", ylabel="acceptance rate")
    ax.legend()
    return figure


def main():
    args = common.arguments(__doc__)
    draws, p, runs, uniform_runs = (100, 8, 2, 2) if args.quick else (1000, 50, 10, 4)
    system = common.fitzhugh_nagumo()
    model, settings = system.model(), system.settings(p)

    print(f"Normal prior: {runs} runs of {draws} particles over {p} distributions")
    yardstick = common.reference(model, args.quick)
    results = {
        kernel: common.algorithm_1(model, kernel, draws, runs, **settings, keep_populations=True)
        for kernel in ("mMALA", "random walk")
    }
    common.print_posteriors(system.truth, results | {"defaults": yardstick})
    common.print_statistics(results)
    print(f"Log evidence by the defaults: {common.with_error(common.log_evidences(yardstick), 2)}")
    figures = {
        "posterior": common.posterior_figure(system, results["mMALA"], yardstick),
        "fit": common.fit_figure(system, results["mMALA"]),
    }

    print(f"\nUniform prior: {uniform_runs} runs")
    natural, transformed = uniform_model(system, default_transform=None), uniform_model(system)
    cases = {
        "uniform, hessian": (natural, "hessian"),
        "uniform, spread": (natural, "spread"),
        "uniform, transformed, hessian": (transformed, "hessian"),
        "uniform, transformed, spread": (transformed, "spread"),
    }
    uniform = {
        label: common.algorithm_1(m, "mMALA", draws, uniform_runs, **settings, prior_term=term)
        for label, (m, term) in cases.items()
    }
    uniform_yardstick = common.reference(transformed, args.quick)
    common.print_posteriors(system.truth, uniform | {"defaults": uniform_yardstick})
    common.print_statistics(uniform)
    log_evidences = common.log_evidences(uniform_yardstick)
    print(f"Log evidence by the defaults: {common.with_error(log_evidences, 2)}")

    posterior = np.concatenate(common.draws_of(yardstick, system.truth))
    cases = {"normal, hessian": (model, "hessian")} | cases
    geometries = {label: ig.Geometry(m, prior_term=term) for label, (m, term) in cases.items()}
    rows = []
    for drift in ("published", "simplified"):
        paths = {k: g.trace_drift(STARTS, **settings, drift=drift) for k, g in geometries.items()}
        rows += [{"drift": drift, "case": k} | drift_summary(paths[k], posterior) for k in paths]
        figures[f"drift_{drift}"] = drift_figure(paths, system.truth)
    common.print_table("The drift alone", rows)
    figures["acceptance"] = acceptance_figure({"normal, hessian": results["mMALA"]} | uniform)
    for name, figure in figures.items():
        common.save(figure, args.output / f"fitzhugh_nagumo_{name}.png")


if __name__ == "__main__":
    main()
