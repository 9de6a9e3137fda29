"""How the solver's cost grows with its problem, and how it compares with the first release."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_igsmc as ig

from .isolation import ROOT, Job, timed
from .releases import first_release
from .summaries import Numbers

ROUNDS = 15
CAPS = {"directions": 120, "chain": 60, "table": 60, "first_release": 300}
# Run in each release's own folder. It times whatever entry is named on a line of its input.
WORKER = """
import sys, numpy as np
from benchmarks import isolation, pymc_fits, scaling, solvers

model, calls = pymc_fits.build("lynx_hare"), {}
for name, system in solvers.SYSTEMS.items():
    centre = np.append(system.y0, system.theta)
    inputs = centre * np.random.default_rng(0).lognormal(0, 0.1, (2048, len(centre)))
    calls[name] = lambda seed, f=solvers.ours(system, 1e-6), x=inputs: [f(x) for _ in range(5)]
calls["lynx_hare"] = lambda seed: scaling.fit(model, 2000, random_seed=seed)
for name, seed in map(str.split, sys.stdin):
    print(isolation.timed(calls[name], int(seed))[0], flush=True)
"""
COMPARED = ("predator_prey", "exp_and_pow", "robertson", "lynx_hare")


def jobs(options):
    for name, cap in CAPS.items():
        if options.wanted(name):
            arguments = {"rounds": 1 if options.quick else ROUNDS}
            target = "solver_growth." + {"first_release": "against_first_release"}.get(name, name)
            yield Job([name], target, arguments, cap * options.patience)


def in_turn(calls, rounds):
    for call in calls.values():
        call()
    for _ in range(rounds):
        yield {name: timed(call)[0] for name, call in calls.items()}


def directions(rounds, n=25):
    """A ring of reactions, every other one catalysed by a species at random."""
    rng = np.random.default_rng(0)
    catalysts, rates = rng.integers(0, n, n).tolist(), 10 ** rng.uniform(-1, 4, n)

    def func(y, t, p):
        flows = [p[i] * y[i] * (y[catalysts[i]] if i % 2 else 1) for i in range(n)]
        return [flows[i - 1] - flows[i] for i in range(n)]

    ode = ig.ODE(func, np.geomspace(0.01, 100, 10), n_states=n, n_theta=n)
    theta = pt.matrix(shape=(64, n))
    y, point = ode(np.ones(n), theta), rates * rng.lognormal(0, 0.1, (64, n))
    outputs = {"states": y, "sensitivities": pt.grad(y[..., 0].sum(), theta)}
    functions = {k: pm.compile([theta], x, mode="FAST_COMPILE") for k, x in outputs.items()}
    for found in in_turn({k: lambda f=f: f(point) for k, f in functions.items()}, rounds):
        yield {"ratio": (found["sensitivities"] - found["states"]) / n / found["states"]}


def chain(rounds):
    """Compartments in a row, with rates of 1, 10,000 and 30 in turn."""

    def solve(n):
        rates = np.resize([1, 1e4, 30], n)

        def func(y, t, p):
            flows = p[0] * rates * y
            return pt.concatenate([[1.0], flows[:-1]]) - flows

        ode = ig.ODE(func, [1.0, 10], n_states=n, n_theta=1)
        return lambda: ode.solve(np.ones(n), np.linspace(0.9, 1.1, 256)[:, None])

    for found in in_turn({"small": solve(25), "large": solve(250)}, rounds):
        yield {"ratio": found["large"] / found["small"]}


def table(rounds):
    """A gradient through an input that is interpolated from pm.Data."""

    def gradient(n):
        knots, rate = np.linspace(0, 10, n), pt.scalar()
        with pm.Model():
            values = pm.Data("values", np.sin(knots))
        ode = ig.ODE(
            lambda y, t, p: ig.interpolate(t, knots, values) - p * y, [10], n_states=1, n_theta=1
        )
        function = pm.compile([rate], pt.grad(ode([0], [rate]).sum(), rate), mode="FAST_COMPILE")
        return lambda: [function(1.0) for _ in range(20)]

    for found in in_turn({"small": gradient(100), "large": gradient(1000)}, rounds):
        yield {"ratio": found["large"] / found["small"]}


def against_first_release(rounds):
    def ask(worker, name, seed):
        print(name, seed, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with first_release() as folder:
        workers = [
            subprocess.Popen([sys.executable, "-c", WORKER], cwd=x, **pipes) for x in (ROOT, folder)
        ]
        for seed in range(rounds + 1):
            times = {name: [ask(worker, name, seed) for worker in workers] for name in COMPARED}
            if seed:  # the first round compiles
                yield {name: now / then for name, (now, then) in times.items()}
        for worker in workers:
            worker.communicate()


def targets(results):
    entries = results["solver_growth"]
    label = "Stiff network, 25 states: a direction of sensitivities against the states"
    yield label, "under", 2, Numbers(entries, "directions")["ratio"]
    yield "Stiff chain, ten times the states: time", "under", 30, Numbers(entries, "chain")["ratio"]
    yield (
        "Table in `pm.Data`, ten times the rows: time",
        "under",
        12,
        Numbers(entries, "table")["ratio"],
    )
    for name in COMPARED:
        what = "Lynx-hare, warm" if name == "lynx_hare" else f"Sensitivities, `{name}`"
        yield (
            f"{what}: time against release 1",
            "under",
            1.1,
            Numbers(entries, "first_release")[name],
        )
