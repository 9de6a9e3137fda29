"""Check the reader on published problems: python -m tests.readers.petab.published FOLDER.

The folder may have the PEtab test suite's SBML cases, as conformance/v1/0001 and so on, and
problems of the Benchmark-Models-PEtab collection, as problems/NAME/NAME.yaml.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import yaml
from pytensor.compile.mode import Mode

import pymc_igsmc as ig

# From AMICI 1.1.0 at an rtol of 1e-10: at the nominal values, and at those of `moved`.
LOG_LIKELIHOODS = {
    "Bachmann_MSB2011": (418.4057, 416.4150),
    "Blasi_CellSystems2016": (642.8269, 651.0772),
    "Boehm_JProteomeRes2014": (-138.2220, -138.2402),
    "Brannmark_JBC2010": (-141.8892, -142.1420),
    "Bruno_JExpBot2016": (46.6882, 45.7613),
    "Crauste_CellSystems2017": (-190.9640,),
    "Elowitz_Nature2000": (63.2028, 61.7630),
    "Fujita_SciSignal2010": (53.0838, 50.8754),
    "Liu_IFACPapersOnLine2025": (-723.3575, -723.6480),
    "Oliveira_NatCommun2021": (-9623396.5754, -11847935.5741),
    "Rahman_MBS2016": (-21.1535, -44.2544),
    "Sneyd_PNAS2002": (319.7918, 319.0868),
    "Zheng_PNAS2012": (278.3335, 270.7374),
}
# Its solution blows up when a parameter moves by a millionth, and its gradient at the optimum is
# smaller than the change that the default tolerance makes.
ILL_CONDITIONED = "Crauste_CellSystems2017"


def conformance(path):
    """Yield what is compared, with its error and the error allowed."""
    solution = yaml.safe_load(path.with_name(f"{path.stem}_solution.yaml").read_text())
    problem = ig.read_petab(path)
    yield "log likelihood", abs(problem.log_likelihood() - solution["llh"]), solution["tol_llh"]
    tables = [pd.read_csv(path.with_name(x), sep="\t") for x in solution["simulation_files"]]
    found, right = problem.simulate().simulation.values, pd.concat(tables).simulation.values
    yield "simulations", np.max(np.abs(found - right)), solution["tol_simulations"]
    if priors := solution.get("log_prior"):
        mode = Mode("py", None)
        errors = [
            pm.logp(problem.model[key], np.float64(problem.nominal[key])).eval(mode=mode) - value
            for key, value in priors.items()
        ]
        yield "log prior", np.max(np.abs(errors)), solution["tol_log_prior"]


def bounds(path):
    name = yaml.safe_load(path.read_text())["parameter_file"]
    table = pd.read_csv(path.parent / name, sep="\t", index_col="parameterId")
    return table[table.estimate == 1][["lowerBound", "upperBound"]].values.T


def moved(problem, lower, upper):
    nominal = np.array(list(problem.nominal.values()))
    values = np.clip(nominal * (1 + 0.02 * np.sin(1 + np.arange(len(nominal)))), lower, upper)
    return dict(zip(problem.nominal, values, strict=True))


def off_bounds(values, lower, upper):
    """On a bound, the unconstrained coordinate is infinite."""
    return np.clip(values, lower + 1e-6 * abs(lower), upper - 1e-6 * abs(upper))


def published(path):
    problem, (lower, upper) = ig.read_petab(path), bounds(path)
    points = {"nominal": problem.nominal, "moved": moved(problem, lower, upper)}
    for (label, point), right in zip(points.items(), LOG_LIKELIHOODS[path.stem], strict=False):
        yield label, abs(problem.log_likelihood(point) - right), max(0.02, 1e-4 * abs(right))

    inside = off_bounds(list(point.values()), lower, upper)
    exact = ig.read_petab(path, rtol=1e-12, max_steps=10**6)
    problem, step = (exact, 2e-10) if path.stem == ILL_CONDITIONED else (problem, 1e-6)
    gradient = evaluate_by_logarithm(problem, ig.Geometry(problem.model), inside)[1]
    above, below = (
        np.array([exact.log_likelihood(dict(zip(point, x, strict=True))) for x in points])
        for points in inside * (1 + np.multiply.outer([step, -step], np.eye(len(inside))))
    )
    differences = (above - below) / (2 * step)
    yield "gradient", np.max(np.abs(gradient - differences)) / np.max(np.abs(differences)), 1e-3


def evaluate_by_logarithm(problem, geometry, values):
    """The log likelihood, and its gradient along the logarithm of each parameter."""
    position = geometry.position(dict(zip(problem.nominal, values.T, strict=True)))
    transforms = [problem.model.rvs_to_transforms[rv] for rv in problem.model.free_RVs]
    logs = [x.log_jac_det(pt.as_tensor(z)) for x, z in zip(transforms, position.T, strict=True)]
    jacobian = np.exp(pt.stack(logs, axis=-1).eval(mode=Mode("py", None)))
    found = geometry.evaluate(position)
    return found.log_likelihood, found.likelihood_gradient * values / jacobian


def passes(check, path):
    start, good, notes = time.process_time(), True, []
    try:
        for label, error, allowed in check(path):
            good &= bool(error <= allowed)
            notes.append(f"{label} {error:.1e}" + f" (over {allowed:.1e})" * (not error <= allowed))
    except Exception as error:
        good, notes = False, [*notes, f"{type(error).__name__}: {error}"]
    label, seconds = "/".join(path.parts[-3:-1]), time.process_time() - start
    print(f"{'ok' if good else 'FAILED'} {label}, {seconds:.1f} s: {', '.join(notes)}", flush=True)
    return good


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("only", nargs="*", help="only the paths with one of these in them")
    options = parser.parse_args()
    cases = [(conformance, x) for x in sorted(options.folder.glob("conformance/*/*/_????.yaml"))]
    paths = [options.folder / "problems" / key / f"{key}.yaml" for key in LOG_LIKELIHOODS]
    cases += [(published, path) for path in paths if path.exists()]
    cases = [x for x in cases if any(word in x[1].as_posix() for word in options.only or [""])]
    if not cases:
        parser.error(f"{options.folder} has none of these problems.")
    warnings.simplefilter("error", UserWarning)
    results = [passes(*case) for case in cases]
    print(f"{sum(results)} of {len(results)} passed")
    return not all(results)


if __name__ == "__main__":
    sys.exit(main())
