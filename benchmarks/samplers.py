"""Whole fits: each problem by each sampler, in a process of its own."""

import importlib

from .isolation import Job, elapsed, timed
from .problems import answer, mean_error, restated

# The label, the function that sets the sampler up, and its options.
SAMPLERS = {
    "mmala": ("`MMALAKernel`", "pymc_fits.smc", {"kernel": "MMALAKernel"}),
    "random_walk": ("`RandomWalkKernel`", "pymc_fits.smc", {"kernel": "RandomWalkKernel"}),
    "pymc_smc": ("PyMC SMC, SciPy", "pymc_fits.smc", {"solver": "odeint"}),
    "nuts_pm_ode": ("PyMC NUTS, `pm.ode`", "pymc_fits.nuts", {"solver": "pm.ode"}),
    "nuts_our_op": ("PyMC NUTS, our op", "pymc_fits.nuts", {}),
    "blackjax_nuts": ("BlackJAX NUTS, diffrax", "jax_fits.nuts", {}),
    "blackjax_smc": ("BlackJAX SMC, diffrax", "jax_fits.smc", {}),
}
# Seconds for each process, in the order above. pm.ode has no doses, and the regression no ODE.
ALLOWANCES = {
    "lynx_hare": (120, 120, 480, 60, 150, 90, 220),
    "fitzhugh_nagumo": (120, 120, 600, 60, 150, 90, 150),
    "lotka_volterra": (120, 120, 600, 60, 330, 120, 150),
    "stiff_network": (120, 120, 330, 60, 190, 600, 120),
    "dosing": (780, 240, 180, None, 230, 150, 120),
    "regression_correlated": (120, 120, 90, None, 120, 60, 60),
}
LONGEST_COMPILATION = 120


def jobs(options):
    for name, allowances in ALLOWANCES.items():
        for sampler, allowance in zip(SAMPLERS, allowances, strict=True):
            if allowance is None or not options.wanted(name, sampler):
                continue
            cap = allowance * options.patience
            in_jax = SAMPLERS[sampler][1].startswith("jax")
            arguments = {
                "sampler": sampler,
                "problem": restated(name) if in_jax else name,
                "reference": answer(name),
                "draws": 100 if options.quick else 2000,
                "seeds": 2 if options.quick else 10,
                "allowance": cap,
                "cold": not options.quick,
            }
            yield Job([f"{name}/{sampler}"], "samplers.run", arguments, cap, 2, arguments["cold"])


def run(sampler, problem, reference, draws, seeds, allowance, cold):
    _, target, options = SAMPLERS[sampler]
    module, function = target.split(".")
    set_up = getattr(importlib.import_module(f"benchmarks.{module}"), function)
    imports = elapsed()
    fit = set_up(problem, draws, **options)
    for seed in range(seeds):
        seconds, (means, log_evidence) = timed(fit, seed)
        record = {"seed": seed, "seconds": seconds, "mean_error": mean_error(means, reference)}
        if log_evidence is not None:
            record["evidence_error"] = log_evidence - reference["log_evidence"]
        if seed == 0:
            record |= {"imports": imports, "since_launch": elapsed(), "empty_caches": cold}
        yield record
        # A first fit may be nearly all compilation, and then says little about the second.
        if (seed or seconds > LONGEST_COMPILATION) and elapsed() + seconds > allowance:
            return
