"""Experiment 6: how much the Lotka-Volterra posterior mean varies from run to run.

The paper's claims are that its variance falls as distributions are added, and that mMALA keeps it
low throughout, and below that of the adaptive random walk.
"""

from itertools import product

import common
import numpy as np
from matplotlib.figure import Figure


def bootstrap_variances(means, rng):
    """From (run, parameter) to (resample, parameter). The means are too far from normal for χ²."""
    return rng.choice(means, size=(10_000, len(means))).var(axis=1, ddof=1)


def interval(resampled):
    return np.quantile(resampled, [0.025, 0.975], axis=0)


def cell(estimate, resampled):
    low, high = interval(resampled)
    return f"{estimate:.3g} ({low:.2g} to {high:.2g})"


def main():
    args = common.arguments(__doc__)
    draws, runs, lengths = (50, 8, [4, 6]) if args.quick else (1000, 27, [10, 15, 20, 30, 50])
    system = common.lotka_volterra()
    model, names, rng = system.model(), list(system.truth), np.random.default_rng(1)

    print(f"{runs} runs of {draws} particles for each kernel and p", flush=True)
    posterior = np.concatenate(common.draws_of(common.reference(model, args.quick), names))
    variances, resampled, rows = {}, {}, []
    for kernel, p in product(common.KERNELS, lengths):
        idata = common.algorithm_1(model, kernel, draws, runs, **system.settings(p))
        means = common.draws_of(idata, names).mean(axis=1)
        variances[kernel, p] = means.var(axis=0, ddof=1)
        resampled[kernel, p] = bootstrap_variances(means, rng)
        rows.append(
            {
                "kernel": kernel,
                "p": p,
                "variance": cell(variances[kernel, p][0], resampled[kernel, p][:, 0]),
                "bias": common.with_error(means[:, 0] - posterior[:, 0].mean()),
                "log evidence": common.with_error(common.log_evidences(idata), 1),
            }
        )
    common.print_table(f"The posterior mean of {names[0]}, with 95% intervals", rows)
    print(f"Posterior variance of {names[0]}, by the defaults: {posterior[:, 0].var():.3g}")

    rows = []
    for kernel, p in product(common.KERNELS[:-1], lengths):
        ratios = variances["random walk", p] / variances[kernel, p]
        spread = resampled["random walk", p] / resampled[kernel, p]
        cells = dict(zip(names, map(cell, ratios, spread.T), strict=True))
        rows.append({"kernel": kernel, "p": p} | cells)
    common.print_table("The random walk's variance over the kernel's, with 95% intervals", rows)

    figure = Figure(figsize=(10, 6.5), layout="constrained")
    for k, ax in enumerate(figure.subplots(2, 2).flat):
        for kernel, shift in zip(common.KERNELS, (0.98, 1, 1.02), strict=True):
            x, y = shift * np.array(lengths), [variances[kernel, p][k] for p in lengths]
            [line] = ax.loglog(x, y, common.STYLES[kernel], markersize=4, label=kernel)
            bars = np.transpose([interval(resampled[kernel, p][:, k]) for p in lengths])
            ax.vlines(x, *bars, color=line.get_color(), linewidth=1)
        ax.axhline(posterior[:, k].var(), color="k", linestyle=":", label="posterior variance")
        ax.set(xlabel="distributions, p", ylabel=f"variance of the mean of {names[k]}")
        ax.set_xticks(lengths, map(str, lengths))
        ax.set_xticks([], minor=True)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    common.save(figure, args.output / "robustness.png")


if __name__ == "__main__":
    main()
