"""Whether the evidence's standard error is honest: 100 independent chains on known answers."""

import numpy as np
import pymc as pm

import pymc_igsmc as ig

from .isolation import Job
from .problems import answer
from .pymc_fits import QUIET, build
from .tables import table

PROBLEMS = {"lynx_hare": 150, "epidemic": 90, "skewed": 60, "two_modes": 60, "regression_30": 400}


def jobs(options):
    for name, seconds in PROBLEMS.items():
        if options.wanted(name):
            arguments = {"name": name, "rounds": 1 if options.quick else 5}
            yield Job([name], "calibration.run", arguments, seconds * options.patience, 2)


def run(name, rounds):
    model, truth = build(name), answer(name)["log_evidence"]
    for first in range(0, 20 * rounds, 20):
        seeds = {"chains": 20, "cores": 2, "random_seed": list(range(first, first + 20))}
        idata = pm.sample_smc(1000, ig.MMALAKernel, model=model, **seeds, **QUIET)
        last = ig.tidy(idata).max("stage")
        yield {
            "errors": (last["log_marginal_likelihood"].values - truth).tolist(),
            "standard_errors": last["log_marginal_likelihood_se"].values.tolist(),
            "tempering_errors": (last["tempering_log_evidence"].values - truth).tolist(),
        }


def calibration_table(results):
    rows = []
    for name, entry in results["calibration"].items():
        errors, stated, tempering = (
            np.ravel([record[key] for record in entry["records"]])
            for key in ("errors", "standard_errors", "tempering_errors")
        )
        rms = [float(np.sqrt(np.mean(x**2))) for x in (errors, stated, tempering)]
        covered = f"{np.mean(np.abs(errors) <= 2 * stated):.0%}"
        rows.append([f"`{name}`", str(len(errors)), rms[0], rms[1], covered, rms[2]])
    header = ["Model", "Seeds", "Error", "Stated error", "Within 2 stated", "Tempering error"]
    return table(header, rows)
