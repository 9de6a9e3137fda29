"""AMICI on a PEtab problem. It is a script, so that AMICI can be in an environment of its own.

It reads a JSON request from standard input, and writes its answer to the file that that names.
"""

import json
import logging
import sys
import time
from pathlib import Path

# Relative and absolute. AMICI's defaults are the second pair.
TOLERANCES = {"exact": (1e-10, 1e-14), "default": (1e-8, 1e-16), "loose": (1e-6, 1e-12)}


def load(path, folder):
    """The problem and its model, which is built in the folder unless it is there already."""
    import petab.v1 as petab
    from amici.importers.petab.v1 import import_petab_problem

    problem = petab.Problem.from_yaml(path)
    return problem, import_petab_problem(problem, folder, verbose=logging.ERROR)


def simulate(problem, model, points, rtol, atol):
    """The time is that inside AMICI's C++ alone, without the Python that maps the parameters."""
    from amici.sim.sundials import SensitivityMethod, SensitivityOrder
    from amici.sim.sundials.petab.v1 import simulate_petab

    solver = model.create_solver()
    solver.set_sensitivity_order(SensitivityOrder.first)
    solver.set_sensitivity_method(SensitivityMethod.forward)
    solver.set_relative_tolerance(rtol)
    solver.set_absolute_tolerance(atol)
    solver.set_max_steps(10**6)
    for point in points:
        result = simulate_petab(problem, amici_model=model, solver=solver, problem_parameters=point)
        yield {
            "seconds": sum(data.cpu_time_total for data in result["rdatas"]) / 1000,
            "log_likelihood": result["llh"],
            "gradient": [(result["sllh"] or {}).get(key, float("nan")) for key in point],
        }


def main():
    logging.disable(logging.INFO)
    request = json.load(sys.stdin)
    start = time.perf_counter()
    problem, model = load(request["path"], request["folder"])
    answer = {"import": time.perf_counter() - start}
    for name, tolerances in TOLERANCES.items():
        answer[name] = list(simulate(problem, model, request["points"], *tolerances))
    answer["version"] = sys.modules["amici"].__version__
    Path(request["answer"]).write_text(json.dumps(answer))


if __name__ == "__main__":
    main()
