"""Experiment 3: where the drift alone takes 24 points of the normal model.

The paper's claims are that it needs about 45 distributions at a step size of 0.4, that large steps
break down, and that only the product of p and the squared step size matters.
"""

import common
import numpy as np
from matplotlib.figure import Figure

import pymc_igsmc as ig

STARTS = {"mu": np.linspace(20, 80, 6)[:, None], "sigma": np.linspace(5, 15, 4)}

# Pairs of p and the step size. The first two rows are the paper's figure.
PANELS = [
    [(10, 0.4), (45, 0.4), (500, 0.4)],
    [(45, 0.1), (45, 0.4), (45, 0.7)],
    [(180, 0.2), (5, 1.2), (45, 2.0)],
]
SAME_PRODUCT = [(45, 0.4), (720, 0.1), (180, 0.2), (20, 0.6), (5, 1.2)]
LARGE_STEPS = [(45, 1.0), (45, 1.4), (45, 1.7)]


def steps_of(paths):
    """An array over (step, start, parameter)."""
    return np.stack([x.reshape(len(x), -1) for x in paths.values()], axis=-1)


def summary(p, step_size, paths):
    points = steps_of(paths)
    kept = np.isfinite(points[-1]).all(axis=1)
    spread = points[-1, kept].std(axis=0) if kept.any() else (np.nan, np.nan)
    # The drift of mu always points at the posterior, so a change of its sign is an overshoot.
    moves = np.diff(points[..., 0], axis=0)
    turns = (moves[1:] * moves[:-1] < 0) & (np.abs(moves[1:]) > 0.1)
    return {
        "p": p,
        "step size": step_size,
        "product": f"{step_size**2 * p:.1f}",
        "end sd of mu": f"{spread[0]:.3f}",
        "end sd of sigma": f"{spread[1]:.3f}",
        "overshoot in mu": turns.any(axis=0).sum(),
        "leave the support": (~kept).sum(),
    }


def main():
    args = common.arguments(__doc__)
    model = common.normal_model()
    geometry = ig.Geometry(model, prior_term="hessian")

    def schedule(p):
        return ig.geometric_schedule(p, common.NORMAL_FIRST_BETA)

    drawn = [case for row in PANELS for case in row]
    paths = {
        (p, step_size): geometry.trace_drift(STARTS, schedule(p), step_size, "published")
        for p, step_size in sorted({*drawn, *SAME_PRODUCT, *LARGE_STEPS})
    }
    common.print_table("Drift of 24 points", [summary(*case, x) for case, x in paths.items()])

    first, *others = SAME_PRODUCT
    rows = []
    for case in others:
        gaps = np.linalg.norm(steps_of(paths[case])[-1] - steps_of(paths[first])[-1], axis=1)
        rows.append({"p, step size": case, "largest distance": f"{gaps.max():.3f}"})
    common.print_table(f"End points against those of {first}, at the same product", rows)

    draws, runs = (100, 2) if args.quick else (1500, 5)
    results = {
        f"step size {step_size}": common.algorithm_1(
            model, "mMALA", draws, runs, schedule=schedule(45), step_size=step_size
        )
        for step_size in (0.1, 0.4, 0.7, 1.4, 2.0)
    }
    common.print_statistics(results)

    figure = Figure(figsize=(10, 8), layout="constrained")
    for ax, (p, step_size) in zip(figure.subplots(3, 3).flat, drawn, strict=True):
        common.plot_paths(ax, paths[p, step_size], "mu", "sigma", common.NORMAL_TRUTH)
        ax.set(title=f"p = {p}, ε = {step_size}", xlim=(15, 85), ylim=(2, 20))
        ax.label_outer()
    common.save(figure, args.output / "normal_drift.png")


if __name__ == "__main__":
    main()
