"""The ratios that the package aims for, against those measured."""

import operator

import numpy as np

from . import first_fit, solver_growth
from .samplers import ALLOWANCES, SAMPLERS
from .solvers import DEFAULT_RTOL
from .summaries import WANTED_ERROR, Fits, Numbers, at_tolerance, of, time_at
from .tables import cell, table

TESTS = {"at least": operator.ge, "above": operator.gt, "under": operator.lt}


def _samplers(results):
    entries = of(results["samplers"], "lynx_hare")
    fits = {key: Fits(entries.get(key, {})) for key in SAMPLERS}
    ours = fits["mmala"]
    warm, cold = fits["pymc_smc"].warm / ours.warm, fits["blackjax_nuts"].cold / ours.cold
    best = np.fmin(fits["pymc_smc"].time_to_evidence, fits["blackjax_smc"].time_to_evidence)
    yield "Lynx-hare, warm: speed against PyMC's SMC over SciPy", "at least", 10, warm
    yield "The same, as an aim", "at least", 20, warm
    yield "Lynx-hare, empty caches: speed against BlackJAX NUTS", "above", 1, cold
    measure = f"Lynx-hare, evidence to {WANTED_ERROR}: speed against the best peer, estimated"
    yield measure, "at least", 10, best / ours.time_to_evidence
    measure = "The same, the least over the problems on which a peer got there"
    yield measure, "at least", 10, min(_measured_leads(results), default=np.nan)


def _measured_leads(results):
    for name in ALLOWANCES:
        entries = of(results["samplers"], name)
        ours, *peers = (Fits(entries.get(key, {})) for key in ("mmala", "pymc_smc", "blackjax_smc"))
        for peer in peers:
            if ours.seeds and peer.evidence_error <= WANTED_ERROR:
                yield peer.seconds / ours.time_to_evidence


def _solvers(results):
    for name in "predator_prey", "exp_and_pow":
        entries = of(results["solvers"], name)
        ours, label = entries.get("ours", {}), f"Sensitivities, `{name}`"
        error = at_tolerance(ours, DEFAULT_RTOL, "error")
        for peer, test, bound in ("diffrax", "at least", 10), ("heyoka", "above", 1):
            ratio = time_at(entries.get(peer, {}), error) / time_at(ours, error)
            yield f"{label}: speed against {peer} at equal error", test, bound, ratio
        theirs = at_tolerance(entries.get("pm_ode", {}), None, "microseconds")
        ratio = theirs / at_tolerance(ours, DEFAULT_RTOL, "microseconds")
        yield (
            f"{label}: throughput against `pm.ode`, at default tolerances",
            "at least",
            1000,
            ratio,
        )


def _scaling(results):
    sweeps, threads = (Numbers(results["scaling"], name) for name in ("sweeps", "threads"))
    for key, kind in ("simplified", "manifold moves"), ("default", "default mix"):
        share = sweeps[f"{key}_outside"]
        yield f"Share of a sweep outside the integrator, {kind}", "under", 0.5, share
    ratio = sweeps["full_sweep"] / sweeps["simplified_sweep"]
    yield "Time of a sweep, full drift against simplified", "under", 4, ratio
    for name in "particles", "observations":
        found = Numbers(results["scaling"], name)
        yield f"Ten times the {name}: time", "under", 12, found.growth("seconds")
        yield f"Ten times the {name}: memory", "under", 12, found.growth("megabytes")
    ratio = threads["threads_1"] / threads["threads_2"]
    yield "One chain, stiff network: speed on two cores against one", "at least", 1.6, ratio


def target_table(results):
    rows = []
    for measure, test, bound, value in (
        *_samplers(results),
        *first_fit.targets(results),
        *_solvers(results),
        *solver_growth.targets(results),
        *_scaling(results),
    ):
        verdict = "met" if TESTS[test](value, bound) else "**missed**"
        verdict = "not measured" if np.isnan(value) else verdict
        rows.append([measure, f"{test} {cell(bound)}", value, verdict])
    return table(["Measure", "Target", "Measured", "Result"], rows)
