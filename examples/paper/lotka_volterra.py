"""Experiment 5: the Lotka-Volterra model, with mMALA and with the adaptive random walk.

The paper's claims are that Algorithm 1 recovers this strongly correlated posterior, and that mMALA
has more of its moves accepted and loses effective sample size more slowly.
"""

import common
import numpy as np
from matplotlib.figure import Figure

import pymc_igsmc as ig


def progress_figure(results, draws):
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    rates, sizes = figure.subplots(1, 2)
    for kernel, idata in results.items():
        table, style = ig.tidy(idata), common.STYLES[kernel]
        stages, accepted = table.stage.values + 2, table.accept_rate.values
        [line] = rates.plot(stages, accepted.mean(axis=0), style, markersize=3, label=kernel)
        band = accepted.min(axis=0), accepted.max(axis=0)
        rates.fill_between(stages, *band, color=line.get_color(), alpha=0.2, linewidth=0)
        sizes.plot(stages, table.ess.values[0] / draws, style, markersize=3, linewidth=1)
    sizes.axhline(common.RESAMPLE_THRESHOLD, color="k", linestyle=":")
    rates.set(ylabel="acceptance rate", title="mean and range over the runs")
    sizes.set(ylabel="ESS / N", title="the first run")
    for ax in (rates, sizes):
        ax.set(xlabel="distribution", ylim=(0, 1.03))
    rates.legend()
    return figure


def main():
    args = common.arguments(__doc__)
    draws, p, runs = (100, 12, 2) if args.quick else (1000, 30, 10)
    system = common.lotka_volterra()
    model, settings = system.model(), system.settings(p)

    print(f"{runs} runs of {draws} particles over {p} distributions")
    yardstick = common.reference(model, args.quick)
    results = {
        kernel: common.algorithm_1(model, kernel, draws, runs, **settings, keep_populations=True)
        for kernel in common.KERNELS
    }
    common.print_posteriors(system.truth, results | {"defaults": yardstick})
    common.print_statistics(results)
    print(f"Log evidence by the defaults: {common.with_error(common.log_evidences(yardstick), 2)}")

    correlations = np.corrcoef(np.concatenate(common.draws_of(yardstick, system.truth)).T)
    rows = [
        {"": name} | {other: f"{x:.2f}" for other, x in zip(system.truth, row, strict=True)}
        for name, row in zip(system.truth, correlations, strict=True)
    ]
    common.print_table("Posterior correlations, by the defaults", rows)

    figures = {
        "posterior": common.posterior_figure(system, results["mMALA"], yardstick),
        "fit": common.fit_figure(system, results["mMALA"]),
        "progress": progress_figure(results, draws),
    }
    for name, figure in figures.items():
        common.save(figure, args.output / f"lotka_volterra_{name}.png")


if __name__ == "__main__":
    main()
