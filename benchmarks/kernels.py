"""Our kernels and drifts against each other, by error for the time spent."""

import signal

import pymc as pm

import pymc_igsmc as ig

from .isolation import Job, elapsed, timed
from .problems import answer, mean_error
from .pymc_fits import QUIET, build, evidence, means

PROBLEMS = {"fitzhugh_nagumo": 200, "epidemic": 120, "lynx_hare": 300}  # seconds for all variants
# The cheap ones come first, so that what they leave of their time goes to the others.
VARIANTS = {
    "default": {"kernel": ig.MMALAKernel},
    "random_walk": {"kernel": ig.RandomWalkKernel, "extra_moves": False},
} | {
    f"{name}_{drift}": {"kernel": kernel, "drift": drift, "extra_moves": False}
    for name, kernel in (("mmala", ig.MMALAKernel), ("ozaki", ig.OzakiKernel))
    for drift in ("simplified", "full", "published")
}


class OutOfTime(BaseException):
    """Not an `Exception`, so that no library on the way catches it."""


def jobs(options):
    for name, seconds in PROBLEMS.items():
        chosen = [variant for variant in VARIANTS if options.wanted(name, variant)]
        if chosen:
            cap = options.patience * (10 + (seconds - 10) * len(chosen) / len(VARIANTS))
            sizes = {"draws": 50, "seeds": 1} if options.quick else {"draws": 500, "seeds": 8}
            arguments = {"name": name, "variants": chosen, "allowance": cap - 1} | sizes
            yield Job([f"{name}/{variant}" for variant in chosen], "kernels.run", arguments, cap)


def run(name, variants, allowance, draws, seeds):
    model, reference = build(name), answer(name)

    def fit(variant, draws, **options):
        options |= QUIET | VARIANTS[variant]
        return pm.sample_smc(draws, chains=1, cores=1, threads=1, model=model, **options)

    def interrupt(*_):
        raise OutOfTime

    signal.signal(signal.SIGALRM, interrupt)
    for done, variant in enumerate(variants):
        key, start = f"{name}/{variant}", elapsed()
        share = max(allowance - start, 0.1) / (len(variants) - done)
        # A variant may take twice its share, to finish at least one fit.
        limit = max(min(2 * share, allowance - start), 0.1)
        try:
            signal.setitimer(signal.ITIMER_REAL, limit)
            fit(variant, 50, schedule=[0.01, 1], n_steps=1, random_seed=0)
            for seed in range(seeds):
                seconds, idata = timed(fit, variant, draws, random_seed=seed)
                found = evidence(idata)
                yield {
                    "key": key,
                    "seconds": seconds,
                    "sweeps": float(ig.tidy(idata)["n_steps"].sum()),
                    "mean_error": mean_error(means(idata), reference),
                    "tempering_error": found.tempering_by_chain[0] - reference["log_evidence"],
                    "evidence_error": found.log_evidence - reference["log_evidence"],
                }
                if elapsed() + seconds > start + share:
                    break
        except OutOfTime:
            yield {"key": key, "over": limit}
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
