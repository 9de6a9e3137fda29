"""The test catalogue's problems, restated so that a peer's process need not import PyMC."""

from collections.abc import Callable
from dataclasses import dataclass

import cloudpickle
import numpy as np

# The peers' tolerances. The relative one is our default.
RTOL, ATOL = 1e-6, 1e-9


@dataclass
class System:
    """``y0`` is None where it is estimated. With doses, ``times`` has a list for each subject."""

    func: Callable
    times: object
    y0: list | None
    doses: list | None = None
    stiff: bool = False
    atol: float = ATOL


@dataclass
class Problem:
    """``priors`` maps each variable to (family, shape, location, scale); a string names a variable.

    ``predict(values, solve, xp)`` gives the centre and the scale of the observations. ``solve``
    takes the parameters, after the initial state if that is estimated.
    """

    priors: dict
    predict: Callable
    family: str
    data: np.ndarray
    system: System | None = None


def catalogue_case(name):
    from tests.catalogue import CATALOGUE

    return CATALOGUE[name]


def restated(name):
    from tests.catalogue import dynamics as d

    cloudpickle.register_pickle_by_value(d)
    case = catalogue_case(name)
    if name == "lynx_hare":
        rates = {"alpha": (1, 0.5), "beta": (0.05, 0.05), "gamma": (1, 0.5), "delta": (0.05, 0.05)}
        priors = {key: ("positive normal", (), *prior) for key, prior in rates.items()}
        priors["initial"] = ("lognormal", (2,), np.log(10), 1)
        priors["sigma"] = ("lognormal", (2,), -1, 1)

        def predict(v, solve, xp):
            return solve(xp.hstack([v["initial"], *(v[key] for key in rates)])), v["sigma"]

        system = System(d.predator_prey, d.LYNX_HARE_TIMES, None)
        return Problem(priors, predict, "lognormal", d.LYNX_HARE_DATA, system)
    if name in ("fitzhugh_nagumo", "lotka_volterra"):
        parts = ("TIMES", "Y0", "THETA", "NOISE", "DATA")
        times, y0, theta, noise, data = (getattr(d, f"{name.upper()}_{part}") for part in parts)
        priors = {"theta": ("positive normal", (len(theta),), theta, case.prior_sd)}
        func = d.fitzhugh_nagumo if name == "fitzhugh_nagumo" else d.predator_prey

        def predict(v, solve, xp):
            return solve(v["theta"]), noise

        return Problem(priors, predict, "normal", data, System(func, times, y0))
    if name == "stiff_network":
        priors = {
            "rates": ("lognormal", (3,), np.log(case.prior_median), np.log(10)),
            "sigma": ("positive normal", (), 0, 0.5),
        }

        def predict(v, solve, xp):
            return solve(v["rates"]), v["sigma"]

        system = System(d.robertson, d.ROBERTSON_TIMES, d.ROBERTSON_Y0, stiff=True, atol=1e-10)
        return Problem(priors, predict, "lognormal", d.ROBERTSON_DATA, system)
    if name == "dosing":
        priors = {
            "mu": ("normal", (3,), np.log(case.prior_median), 0.5),
            "omega": ("positive normal", (3,), 0, 0.5),
            "log_parameters": ("normal", (10, 3), "mu", "omega"),
            "sigma": ("positive normal", (), 0, 0.5),
        }
        subject = np.repeat(np.arange(10), [len(times) for times in d.DOSING_TIMES])

        def predict(v, solve, xp):
            own = xp.exp(v["log_parameters"])
            return solve(own[:, :2])[:, 1] / own[subject, 2], v["sigma"]

        system = System(d.oral_dose, d.DOSING_TIMES, [0.0, 0.0], d.DOSING_DOSES)
        return Problem(priors, predict, "lognormal", d.DOSING_DATA, system)
    design = case.design
    priors = {
        "beta": ("normal", design.shape[1:], 0, case.prior_sd),
        "sigma": ("half-Cauchy", (), 0, 2.5),
    }
    return Problem(priors, lambda v, solve, xp: (design @ v["beta"], v["sigma"]), "normal", case.y)


def answer(name):
    """The reference answer, in plain types."""
    return vars(catalogue_case(name).reference())


def mean_error(means, reference):
    """The largest error of any posterior mean, in posterior standard deviations."""
    gaps = [np.abs(means[k] - x) / reference["sd"][k] for k, x in reference["mean"].items()]
    return np.max([np.max(gap) for gap in gaps])
