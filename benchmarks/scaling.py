"""Where our own time and memory go, and how they grow. Each record is one named number."""

import time
import tracemalloc
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import pymc as pm

import pymc_igsmc as ig
from pymc_igsmc.ode.solver import Solver
from pymc_igsmc.smc.moves.move import Move
from pymc_igsmc.smc.target import Target

from .isolation import Job, timed
from .pymc_fits import QUIET, build

# Seconds allowed, and cores.
MEASURES = {
    "sweeps": (120, 1),
    "particles": (60, 1),
    "observations": (120, 1),
    "threads": (60, 2),
    "set_up": (30, 1),
    "cluster": (60, 2),
}
SHORT = {"schedule": ig.geometric_schedule(7, 1e-3), "n_steps": 2}
REPEATS = 5


def jobs(options):
    for name, (cap, cores) in MEASURES.items():
        if options.wanted(name):
            arguments = {"draws": 50 if options.quick else 2000}
            yield Job([name], f"scaling.{name}", arguments, cap * options.patience, cores)


def fit(model, draws, **options):
    options = {"kernel": ig.MMALAKernel, "threads": 1, "random_seed": 0} | QUIET | options
    return timed(pm.sample_smc, draws, chains=1, cores=1, model=model, **options)[0]


def traced(model, draws, **options):
    """A fit's seconds, and the most megabytes of arrays and objects that it holds at once."""
    tracemalloc.start()
    seconds = fit(model, draws, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


@contextmanager
def clocked(*methods):
    """Count the seconds in and the calls of each (class, name), while inside the first."""
    seconds, calls, running = Counter(), Counter(), set()

    def wrap(owner, name):
        original = getattr(owner, name)

        def wrapper(*args, **kwargs):
            running.add(name)
            start, result = time.perf_counter(), original(*args, **kwargs)
            if methods[0][1] in running:
                seconds[name] += time.perf_counter() - start
                calls[name] += 1
            running.discard(name)
            return result

        return mock.patch.object(owner, name, wrapper)

    with ExitStack() as stack:
        for method in methods:
            stack.enter_context(wrap(*method))
        yield seconds, calls


def sweeps(draws):
    model = build("lynx_hare")
    variants = {
        "default": {},
        "simplified": {"drift": "simplified", "extra_moves": False, "n_steps": 5},
        "full": {"drift": "full", "extra_moves": False, "n_steps": 5},
    }
    for options in variants.values():
        fit(model, 50, **options | SHORT)
    for _ in range(REPEATS):
        for name, options in variants.items():
            with clocked((Move, "sweep"), (Solver, "solve")) as (seconds, calls):
                fit(model, draws, **options)
            yield {
                f"{name}_sweep": seconds["sweep"] / calls["sweep"],
                f"{name}_outside": 1 - seconds["solve"] / seconds["sweep"],
            }


def particles(draws):
    model = build("lynx_hare")
    fit(model, 50, **SHORT)
    for label, n in ("small", draws), ("large", 10 * draws):
        yield {f"{label}_size": n, f"{label}_seconds": fit(model, n, **SHORT)}
        yield {f"{label}_megabytes": traced(model, n, **SHORT)[1]}


def cascade(n_states, n_theta, n_times):
    """Compartments in a row, each with a rate of passing on and one of loss."""

    def func(y, t, p):
        flows = [1, *(p[2 * i % n_theta] * y[i] for i in range(n_states))]
        return [flows[i] - flows[i + 1] - p[(2 * i + 1) % n_theta] * y[i] for i in range(n_states)]

    return ig.ODE(func, np.linspace(0.01, 10, n_times), n_states=n_states, n_theta=n_theta)


def observations(draws):
    options = {"schedule": [1e-4, 1], "n_steps": 1, "bridge": False}
    y0, rates, rng = np.ones(10), np.tile([1, 0.1], 10), np.random.default_rng(0)
    for label, n_times in ("small", 100), ("large", 1000):
        ode = cascade(10, 20, n_times)
        with pm.Model() as model:
            theta = pm.LogNormal("theta", np.log(rates), 0.1)
            pm.Normal("y", ode(y0, theta), 1, observed=rng.normal(ode.solve(y0, rates).y))
        fit(model, 50, **options)
        seconds, megabytes = traced(model, draws, **options)
        found = {"size": 10 * n_times, "seconds": seconds, "megabytes": megabytes}
        yield {f"{label}_{name}": value for name, value in found.items()}


def threads(draws):
    model = build("stiff_network")
    fit(model, 50, **SHORT)
    for count in (1, 2) * REPEATS:
        yield {f"threads_{count}": fit(model, draws, threads=count)}


def set_up(draws):
    def first_solve(n):
        cascade(n, 4, 20).solve(np.ones(n), np.ones(4), order=1)

    first_solve(3)
    for n in 2, 10, 100:
        yield {f"states_{n}": timed(first_solve, n)[0]}


def cluster(draws):
    from distributed import Client, LocalCluster

    def evaluation(**options):
        fit(model, draws, **SHORT, **options)
        with clocked((Target, "__call__")) as (seconds, calls):
            fit(model, draws, **SHORT, **options)
        return seconds["__call__"] / calls["__call__"]

    model = build("lynx_hare")
    yield {"draws": draws, "local": evaluation()}
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    workers = {"n_workers": 2, "threads_per_worker": 1, "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(**loopback, **workers) as local, Client(local) as client:
        yield {"remote": evaluation(executor=client, threads=None)}
