"""Real dosing studies: moves by subject against release 1 and nutpie, and with more subjects."""

import sys
import warnings

import numpy as np

from .isolation import Job, timed
from .releases import first_release
from .summaries import column, median, rms

NAMES = ("theophylline", "phenobarbital")
# The function, its arguments, the number of seeds, and the seconds that it may take.
METHODS = {
    "by_subject": ("smc", {}, 12, 240),
    "release_1": ("release_1", {}, 1, 240),
    "nutpie": ("nuts", {}, 3, 300),
    "ten_times": ("smc", {"copies": 10}, 1, 400),
}


def jobs(options):
    for name in NAMES:
        for method, (function, own, seeds, cap) in METHODS.items():
            if options.wanted(name, method):
                size = {"draws": 1000, "seeds": seeds}
                size = {"draws": 100, "seeds": min(seeds, 2)} if options.quick else size
                target, cap = f"populations.{function}", cap * options.patience
                yield Job([f"{name}/{method}"], target, {"name": name} | own | size, cap)


def smc(name, draws, seeds, copies=1):
    """Each fit is of a new model, so its time includes setting up, but not compiling the ODE."""
    import pymc as pm

    import pymc_igsmc as ig

    from .studies import ANSWERS, SHARED, STUDIES

    def fit(model, draws, **options):
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        one = {"chains": 1, "cores": 1, "threads": 1}
        return pm.sample_smc(draws, ig.MMALAKernel, model=model, **quiet, **one, **options)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Release 1 has no `Dose`, and only a schedule makes a first fit of its short.
        fit(
            STUDIES[name](),
            100,
            **({} if hasattr(ig, "Dose") else {"schedule": [1.0], "n_steps": 1}),
        )
    answer = ANSWERS[name]
    for seed in range(seeds):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ig.SamplingWarning)
            seconds, idata = timed(fit, STUDIES[name](copies), draws, random_seed=seed)
            evidence = ig.evidence(idata)
        record = {"seconds": seconds, "warnings": len(evidence.warnings)}
        record["standard_error"] = evidence.standard_error
        if copies == 1:
            means = np.hstack([idata.posterior[x].values.mean(axis=(0, 1)) for x in SHARED])
            record["mean_errors"] = ((means - answer["mean"]) / answer["sd"]).tolist()
            record["evidence_error"] = evidence.log_evidence - answer["log_evidence"]
        yield record


def release_1(name, draws, seeds):
    """It comes from the repository's history. Nothing may have imported the package before."""
    with first_release() as folder:
        sys.path.insert(0, folder)
        import pymc_igsmc

        assert pymc_igsmc.__file__.startswith(folder)
        yield from smc(name, draws, seeds)


def nuts(name, draws, seeds):
    import arviz as az
    import nutpie

    from .studies import SHARED, STUDIES

    compiled = nutpie.compile_pymc_model(STUDIES[name]())
    for seed in range(seeds):
        options = {"draws": draws, "chains": 1, "cores": 1, "seed": seed, "progress_bar": False}
        seconds, idata = timed(nutpie.sample, compiled, **options)
        sizes = az.ess(idata, var_names=list(SHARED), method="mean")
        yield {"seconds": seconds, "ess": min(float(sizes[x].min()) for x in SHARED)}


def _measures(entries, name):
    ours, old, peer, large = (entries.get(f"{name}/{method}", {}) for method in METHODS)
    seconds, errors = median(column(ours, "seconds")), column(ours, "mean_errors")
    ess = 1 / errors.var(axis=0, ddof=1).max() if len(errors) > 1 else np.nan
    peer_rate = median(column(peer, "ess") / column(peer, "seconds"))
    evidence_errors = column(ours, "evidence_error")
    return {
        ("Seconds", ""): seconds,
        ("Times as fast as release 1", "≥ 8"): median(column(old, "seconds")) / seconds,
        ("Largest error of a mean, in sd", "≤ 0.15"): _largest(errors),
        ("Largest error of the log evidence", "≤ 0.15"): _largest(evidence_errors),
        ("Its root mean square", ""): rms(evidence_errors),
        ("Its stated standard error", "≤ 0.05"): rms(column(ours, "standard_error")),
        ("Warnings", "0"): _largest(column(ours, "warnings")),
        ("Effective draws a second, worst shared parameter", ""): ess / seconds,
        ("The same, over nutpie's", "≥ 3"): ess / seconds / peer_rate,
        ("Time for ten times the subjects", "< 20"): median(column(large, "seconds")) / seconds,
        ("The process's peak memory for those", "< 12"): large.get("megabytes", np.nan)
        / ours.get("megabytes", np.nan),
    }


def _largest(values):
    return np.abs(values).max() if len(values) else np.nan


def population_table(results):
    columns = [_measures(results["populations"], name) for name in NAMES]
    lines = ["| One chain of 1,000, one thread | Target | Theophylline | Phenobarbital |"]
    lines.append("|---|---|---|---|")
    for row in columns[0]:
        cells = ["not measured" if np.isnan(x[row]) else f"{x[row]:.3g}" for x in columns]
        lines.append(f"| {' | '.join([*row, *cells])} |")
    return "\n".join(lines)
