"""Check that each answer belongs to its PyMC model: ``python -m tests.catalogue.check [names]``."""

import sys

import numpy as np
from pymc.initial_point import make_initial_point_fn

from tests.catalogue import CATALOGUE

# The ODE solvers on the two sides differ by their tolerances.
TOLERANCE = 2e-4


def density_error(case, model):
    """The largest relative gap between the two log densities, at four points near the mode."""
    rng = np.random.default_rng(0)
    centre = make_initial_point_fn(model=model, overrides=case.point, jitter_rvs=set())(0)
    evaluate = model.compile_fn(
        [model.logp(jacobian=False), *model.replace_rvs_by_values(model.free_RVs)],
        inputs=model.value_vars,
        mode="FAST_COMPILE",
    )
    errors = []
    for _ in range(4):
        point = {
            name: x * rng.normal(1, 0.001, x.shape) if x.dtype.kind == "f" else x
            for name, x in centre.items()
        }
        logp, *values = evaluate(point)
        named = {rv.name: x.reshape(1, -1) for rv, x in zip(model.free_RVs, values, strict=True)}
        errors.append(abs(case.log_density(**named)[0] + case.logp_offset - logp) / (1 + abs(logp)))
    return np.max(errors)


def shapes_match(reference, model):
    variables = [model[name] for name in reference.mean]
    evaluate = model.compile_fn(
        model.replace_rvs_by_values(variables),
        inputs=model.value_vars,
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )
    return all(
        reference.mean[name].shape == reference.sd[name].shape == value.shape
        for name, value in zip(reference.mean, evaluate(model.initial_point()), strict=True)
    )


def main(names):
    failed = []
    for name in names or CATALOGUE:
        case = CATALOGUE[name]
        model = case.build()
        error, shapes = density_error(case, model), shapes_match(case.reference(), model)
        print(f"{name:26} log density off by {error:.1e}, shapes match: {shapes}", flush=True)
        if not (error < TOLERANCE and shapes):
            failed.append(name)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
