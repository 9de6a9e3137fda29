"""Error against time for states and first-order sensitivities, on one core.

A solver is a function of a system and a tolerance. It returns a function that maps inputs
(particles, states + parameters) to the states and their sensitivities, shaped as ours.
"""

import inspect
from functools import cache
from typing import NamedTuple

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import integrate

import pymc_igsmc as ig
from tests.catalogue import dynamics

from .isolation import Job, timed

DEFAULT_RTOL = inspect.signature(ig.ODE).parameters["rtol"].default
TOLERANCES = sorted({1e-2, 1e-4, 1e-6, 1e-8, 1e-10, DEFAULT_RTOL}, reverse=True)
CHECKED = 8
ROUNDS = 15


class System(NamedTuple):
    """``func(exp)`` is the right-hand side in terms of a library's own exponential."""

    func: object
    y0: list
    theta: list
    times: np.ndarray
    atol_by_rtol: float = 1e-3
    stiff: bool = False


def feedback(exp):
    def func(y, t, p):
        return [p[0] / (1 + y[1] ** p[1]) - p[2] * y[0], y[0] * exp(-p[3] * y[1]) - 0.3 * y[1]]

    return func


SYSTEMS = {
    "predator_prey": System(
        lambda exp: dynamics.predator_prey, [34, 5.9], [0.55, 0.028, 0.8, 0.024], np.arange(1.0, 21)
    ),
    "exp_and_pow": System(feedback, [0.2, 0.1], [2, 4, 0.2, 0.3], np.arange(1.0, 21)),
    "robertson": System(
        lambda exp: dynamics.robertson,
        dynamics.ROBERTSON_Y0,
        dynamics.ROBERTSON_THETA,
        dynamics.ROBERTSON_TIMES,
        atol_by_rtol=1e-6,
        stiff=True,
    ),
}


def ours(system, rtol):
    n = len(system.y0)
    sizes = {"n_states": n, "n_theta": len(system.theta)}
    atol = rtol * system.atol_by_rtol if system.stiff else None
    ode = ig.ODE(system.func(pt.exp), system.times, **sizes, rtol=rtol, atol=atol)

    def solve(inputs):
        solution = ode.solve(inputs[:, :n], inputs[:, n:], order=1)
        return solution.y, solution.sensitivities

    return solve


def pm_ode(system, rtol):
    n = len(system.y0)
    sizes = {"n_states": n, "n_theta": len(system.theta)}
    ode = pm.ode.DifferentialEquation(system.func(pt.exp), system.times, **sizes)
    x = pt.vector(shape=(n + len(system.theta),))
    function = pm.compile([x], ode(x[:n], x[n:], return_sens=True), mode="FAST_COMPILE")
    return lambda inputs: tuple(zip(*map(function, inputs), strict=True))


@cache
def _diffrax_function(func, n, times):
    import jax

    from .jax_fits import integrate

    def solve(x, rtol, atol):
        rhs, grid = func(jax.numpy.exp), np.array(times)
        return (integrate(rhs, x[:n], x[n:], 0.0, grid, rtol, atol, max_steps=4096),) * 2

    return jax.jit(jax.vmap(jax.jacfwd(solve, has_aux=True), (0, None, None)))


def diffrax(system, rtol):
    function = _diffrax_function(system.func, len(system.y0), tuple(system.times))
    return lambda x: tuple(map(np.asarray, function(x, rtol, rtol * system.atol_by_rtol)))[::-1]


def heyoka(system, rtol):
    import heyoka as hy

    n, m, width = len(system.y0), len(system.theta), 2 * hy.recommended_simd_size()
    y = hy.make_vars(*(f"y{i}" for i in range(n)))
    derivatives = system.func(hy.exp)(y, hy.time, [hy.par[i] for i in range(m)])
    pairs = list(zip(y, derivatives, strict=True))
    equations = hy.var_ode_sys(pairs, hy.var_args.vars | hy.var_args.params)
    batch = hy.taylor_adaptive_batch(equations, np.ones((n, width)), tol=rtol, fast_math=True)
    fresh, grid = batch.state.copy(), np.tile(np.append(0, system.times)[:, None], width)

    def solve(inputs):
        found = []
        for block in inputs.reshape(-1, width, n + m):
            batch.set_time(0.0)
            batch.state[:] = fresh
            batch.state[:n], batch.pars[:] = block.T[:n], block.T[n:]
            found.append(batch.propagate_grid(grid)[-1][1:])
        found = np.concatenate(found, axis=-1).transpose(2, 0, 1)
        return found[..., :n], found[..., n:].reshape(len(inputs), -1, n, n + m)

    return solve


@cache
def _augmented(func, n, m):
    """States and their sensitivities, by complex steps. Those to parameters are to their logs."""
    rhs = numba.njit(func(np.exp))

    @numba.njit
    def augmented(t, z, p):
        out, y, q = np.empty(len(z)), z[:n] + 0j, p + 0j
        for k in range(n + m):
            for i in range(n):
                y[i] = z[i] + 1e-30j * z[n * (k + 1) + i]
            for j in range(m):
                q[j] = p[j] + 1e-30j * p[j] * (j == k - n)
            for i, value in enumerate(rhs(y, t, q)):
                out[i], out[n * (k + 1) + i] = value.real, 1e30 * value.imag
        return out

    return augmented


def by_scipy(run):
    def solver(system, rtol):
        n, m = len(system.y0), len(system.theta)
        func = _augmented(system.func, n, m)
        tolerances = {"rtol": rtol, "atol": rtol * system.atol_by_rtol}

        def solve(inputs):
            starts = [(np.append(x[:n], np.eye(n + m, n)), x[n:]) for x in inputs]
            z = np.array([run(func, *start, system, tolerances) for start in starts])
            z = z.reshape(len(inputs), -1, 1 + n + m, n).swapaxes(2, 3)
            z[..., 1 + n :] /= inputs[:, None, None, n:]
            return z[..., 0], z[..., 1:]

        return solve

    return solver


@by_scipy
def lsoda(func, z, p, system, tolerances):
    grid = np.append(0, system.times)
    return integrate.odeint(func, z, grid, (p,), tfirst=True, mxstep=10**5, **tolerances)[1:]


@by_scipy
def bdf(func, z, p, system, tolerances):
    return _solve_ivp("BDF", func, z, p, system.times, tolerances)


@by_scipy
def reference(func, z, p, system, tolerances):
    return _solve_ivp("Radau" if system.stiff else "DOP853", func, z, p, system.times, tolerances)


def _solve_ivp(method, func, z, p, times, tolerances):
    return integrate.solve_ivp(func, (0, times[-1]), z, method, times, args=(p,), **tolerances).y.T


# The label, the solver, the most particles it is timed on, and whether it takes stiff systems.
SOLVERS = {
    "ours": ("pymc-igsmc", ours, 2048, (False, True)),
    "diffrax": ("diffrax", diffrax, 2048, (False,)),
    "heyoka": ("heyoka", heyoka, 2048, (False,)),
    "pm_ode": ("`pm.ode`", pm_ode, CHECKED, (False,)),
    "lsoda": ("SciPy LSODA", lsoda, 16, (True,)),
    "bdf": ("SciPy BDF", bdf, CHECKED, (True,)),
}


def jobs(options):
    for name, system in SYSTEMS.items():
        chosen = [k for k, x in SOLVERS.items() if system.stiff in x[3] and options.wanted(name, k)]
        if chosen:
            arguments = {"name": name, "solvers": chosen, "quick": options.quick}
            cap = (240 if system.stiff else 120) * options.patience
            yield Job([f"{name}/{solver}" for solver in chosen], "solvers.run", arguments, cap)


def largest_error(found, expected):
    """Each curve's error counts relative to the curve's own largest value."""
    gaps = []
    for x, truth in zip(found, expected, strict=True):
        size = np.abs(truth).max(axis=1, keepdims=True)
        gaps.append((np.abs(np.array(x[: len(truth)]) - truth) / np.where(size, size, 1)).max())
    return np.max(gaps)


def run(name, solvers, quick):
    system = SYSTEMS[name]
    centre = np.append(system.y0, system.theta)
    inputs = centre * np.random.default_rng(0).lognormal(0, 0.1, (2048, len(centre)))
    expected = reference(system, 1e-11 if system.stiff else 1e-13)(
        inputs[: 2 if quick else CHECKED]
    )
    trials = []
    for key in solvers:
        _, solver, most, _ = SOLVERS[key]
        particles = inputs[: min(most, 64) if quick else most]
        tolerances = [1e-4, DEFAULT_RTOL] if quick else TOLERANCES
        for rtol in [None] if key == "pm_ode" else tolerances:
            solve = solver(system, rtol)
            record = {"key": f"{name}/{key}", "rtol": rtol, "particles": len(particles)}
            record["error"] = largest_error(solve(particles), expected)
            trials.append((record, solve, particles))
    # In turn, so that a change in the machine's speed reaches every solver alike.
    for record, solve, particles in trials * (1 if quick else ROUNDS):
        yield record | {"microseconds": 1e6 * timed(solve, particles)[0] / len(particles)}
