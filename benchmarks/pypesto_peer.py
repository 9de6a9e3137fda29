"""pyPESTO's parallel tempering over AMICI. It is a script, for an environment of their own.

The arguments are the problem's YAML file, a folder for AMICI's build, the seconds to spend after
that is made, and the file for the answer. As pyPESTO advises, the chains start from the best of
some optimisations. The evidence is its stepping-stone estimate from their second halves.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pypesto.optimize
import pypesto.petab
from pypesto.sample import AdaptiveMetropolisSampler, ParallelTemperingSampler
from pypesto.sample.evidence import steppingstone

STARTS, CHAINS = 100, 20
SHARE_FOR_STARTS = 0.25
# The betas are quantiles of Beta(ALPHA, 1). The default of 0.3 is too cold for priors this wide.
ALPHA = 0.15


def main(path, folder, seconds, answer):
    problem = pypesto.petab.PetabImporter.from_yaml(path, output_folder=folder).create_problem()
    np.random.seed(0)
    start, result = time.perf_counter(), None
    for _ in range(STARTS):
        result = pypesto.optimize.minimize(
            problem, n_starts=1, result=result, progress_bar=False, ids=[str(_)]
        )
        if time.perf_counter() - start > SHARE_FOR_STARTS * float(seconds):
            break
    best = result.optimize_result[0]
    sampler = ParallelTemperingSampler(
        AdaptiveMetropolisSampler(),
        n_chains=CHAINS,
        options={"alpha": ALPHA, "show_progress": False},
    )
    sampler.initialize(problem, problem.get_reduced_vector(best.x))
    sampler.sample(4)
    while time.perf_counter() - start < float(seconds):
        sampler.sample(10)
    samples = sampler.get_samples()
    log_likelihood = (samples.trace_neglogprior - samples.trace_neglogpost)[::-1]
    length = log_likelihood.shape[1]
    record = {
        "seconds": time.perf_counter() - start,
        "log_evidence": float(steppingstone(samples.betas[::-1], log_likelihood[:, length // 2 :])),
        "best_log_likelihood": -best.fval,
        "sweeps": length,
    }
    Path(answer).write_text(json.dumps(record))


if __name__ == "__main__":
    main(*sys.argv[1:])
