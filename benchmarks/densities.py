"""Checks that each peer samples the density that the reference answer belongs to."""

import numpy as np

from .isolation import Job
from .problems import catalogue_case, restated
from .samplers import ALLOWANCES

MODELS = {"odeint": "SciPy", "pm.ode": "`pm.ode`", "diffrax": "diffrax"}


def jobs(options):
    pairs = [
        (name, solver)
        for name, allowances in ALLOWANCES.items()
        for solver in MODELS
        if options.wanted(name, solver) and (solver != "pm.ode" or None not in allowances)
    ]
    if pairs:
        keys = ["/".join(pair) for pair in pairs]
        yield Job(keys, "densities.run", {"pairs": pairs}, 60 * options.patience, cores=2)


def run(pairs):
    from tests.catalogue.check import density_error

    from . import pymc_fits

    for name, solver in pairs:
        case = catalogue_case(name)
        if solver == "diffrax":
            error = jax_error(case)
        else:
            error = density_error(case, pymc_fits.build(name, solver))
        yield {"key": f"{name}/{solver}", "error": error}


def jax_error(case):
    import jax

    from .jax_fits import Density

    density, rng = Density(restated(case.name)), np.random.default_rng(0)
    values = {k: np.ravel(x) * rng.normal(1, 0.001, (4, np.size(x))) for k, x in case.point.items()}
    z = density.position(values)
    found = np.asarray(jax.jit(jax.vmap(density))(z)) - z @ density.positive
    return np.max(np.abs(found - case.log_density(**values)) / (1 + np.abs(found)))
