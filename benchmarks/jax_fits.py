"""BlackJAX's samplers over diffrax, with a chain on each of two CPU devices.

The devices and double precision are set by a job's environment, since importing BlackJAX is enough
to fix them.
"""

from concurrent.futures import ThreadPoolExecutor

import blackjax
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import extend_params, resampling
from blackjax.smc.tuning.from_particles import particles_covariance_matrix
from jax.scipy import special, stats

from .problems import RTOL

MOVES_A_STAGE = 30
MOST_STAGES = 200
# Under vmap every particle waits for the slowest, so a low limit is in the peer's favour.
MAX_STEPS = 1000


def integrate(func, y0, theta, start, times, rtol, atol, stiff=False, max_steps=MAX_STEPS):
    gains = {"pcoeff": 0.3, "icoeff": 0.3} if stiff else {}
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, p: jnp.stack(func(y, t, p))),
        diffrax.Kvaerno5() if stiff else diffrax.Tsit5(),
        start,
        times[-1],
        None,
        y0,
        theta,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol, atol, **gains),
        adjoint=diffrax.ForwardMode(),
        max_steps=max_steps,
        throw=False,
    ).ys


def by_forward_mode(function):
    """Give a function of a few inputs a gradient that does not run its solve backwards."""

    def jvp(primals, tangents):
        jacobian, value = jax.jacfwd(lambda *x: (function(*x),) * 2, has_aux=True)(*primals)
        return value, jacobian @ tangents[0]

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(jvp)
    return wrapped


def solver(system):
    def between(y0, theta, start, times):
        return integrate(system.func, y0, theta, start, times, RTOL, system.atol, system.stiff)

    if system.y0 is None:
        return by_forward_mode(lambda x: between(x[:2], x[2:], 0.0, system.times))
    y0 = jnp.array(system.y0)
    if system.doses is None:
        return by_forward_mode(lambda theta: between(y0, theta, 0.0, system.times))

    # Each subject is solved from dose to dose. Empty doses give all equally many intervals.
    n_doses, n_times = max(map(len, system.doses)), max(map(len, system.times))
    jumps = np.zeros((len(system.doses), n_doses, len(y0)))
    starts, grids, rows = [], [], []
    for subject, (times, doses) in enumerate(zip(system.times, system.doses, strict=True)):
        given, states, amounts = np.transpose(doses)
        jumps[subject, np.arange(len(doses)), states.astype(int)] = amounts
        edges = np.append(given[:-1], np.linspace(given[-1], times[-1], n_doses - len(doses) + 2))
        padded = np.pad(times, (0, n_times + 1 - len(times)), "edge")
        starts.append(edges[:-1])
        grids.append(np.clip(padded, edges[:-1, None], edges[1:, None]))
        intervals = np.searchsorted(edges, times) - 1
        rows += [(subject, interval, k) for k, interval in enumerate(intervals)]

    @by_forward_mode
    def one_subject(theta, *schedule):
        def interval(y, step):
            solution = between(y + step[0], theta, *step[1:])
            return solution[-1], solution

        return jax.lax.scan(interval, y0, schedule)[1]

    schedules, rows = [jnp.array(x) for x in (jumps, starts, grids)], tuple(np.transpose(rows))
    return lambda theta: jax.vmap(one_subject)(theta, *schedules)[rows]


def log_pdf(family, x, location, scale):
    if family == "lognormal":
        return stats.norm.logpdf(jnp.log(x), location, scale) - jnp.log(x)
    if family == "half-Cauchy":
        return stats.cauchy.logpdf(x, location, scale) + np.log(2)
    cut = special.log_ndtr(location / scale) if family == "positive normal" else 0
    return stats.norm.logpdf(x, location, scale) - cut


class Density:
    """A problem as functions of one vector, which holds the logs of the positive variables."""

    def __init__(self, problem):
        self.problem, self.solve = problem, problem.system and solver(problem.system)
        sizes = [int(np.prod(prior[1])) for prior in problem.priors.values()]
        self.splits = np.cumsum(sizes)[:-1]
        self.positive = np.repeat([p[0] != "normal" for p in problem.priors.values()], sizes)

    def values(self, z, xp=jnp):
        x = xp.where(self.positive, xp.exp(xp.where(self.positive, z, 0)), z)
        parts = zip(self.problem.priors.items(), xp.split(x, self.splits, -1), strict=True)
        return {name: part.reshape(z.shape[:-1] + prior[1]) for (name, prior), part in parts}

    def position(self, values):
        x = np.hstack([values[name].reshape(len(values[name]), -1) for name in self.problem.priors])
        return np.where(self.positive, np.log(np.where(self.positive, x, 1)), x)

    def _priors(self, values):
        for name, (family, shape, *given) in self.problem.priors.items():
            parameters = [values[x] if isinstance(x, str) else np.array(x, float) for x in given]
            yield name, family, shape, parameters

    def log_prior(self, z):
        values = self.values(z)
        terms = [log_pdf(family, values[k], *x).sum() for k, family, _, x in self._priors(values)]
        return sum(terms) + z @ self.positive

    def log_likelihood(self, z):
        problem = self.problem
        centre, scale = problem.predict(self.values(z), self.solve, jnp)
        location = jnp.log(centre) if problem.family == "lognormal" else centre
        total = log_pdf(problem.family, problem.data, location, scale).sum()
        return jnp.where(jnp.isfinite(total), total, -1e100)

    def __call__(self, z):
        return self.log_prior(z) + self.log_likelihood(z)

    def draw(self, rng, n):
        values = {}
        for name, family, shape, parameters in self._priors(values):
            location, scale = (x[:, None] if x.ndim == 2 else x for x in parameters)
            noise = rng.standard_cauchy if family == "half-Cauchy" else rng.standard_normal
            x = location + scale * noise((n, *shape))
            while family in ("positive normal", "half-Cauchy") and (x <= 0).any():
                x = np.where(x > 0, x, location + scale * noise(x.shape))
            values[name] = np.exp(x) if family == "lognormal" else x
        return self.position(values)

    def means(self, z):
        return {name: x.mean(axis=(0, 1)) for name, x in self.values(np.asarray(z), np).items()}


def in_parallel(problem):
    """`jax.pmap`, or a thread for each chain where diffrax's implicit solver fails under that."""
    if not (problem.system and problem.system.stiff):
        return jax.pmap

    def decorate(function):
        compiled = jax.jit(function)

        def one(device, *arguments):
            return jax.block_until_ready(compiled(*jax.device_put(arguments, device)))

        def run(*arguments):
            with ThreadPoolExecutor() as pool:
                results = list(pool.map(one, jax.devices(), *arguments))
            return jax.tree.map(lambda *parts: np.stack(parts), *results)

        return run

    return decorate


def nuts(problem, draws):
    density, half = Density(problem), draws // 2

    @in_parallel(problem)
    def chain(key, start):
        warm_up_key, key = jax.random.split(key)
        warm_up = blackjax.window_adaptation(blackjax.nuts, density, is_mass_matrix_diagonal=False)
        (state, parameters), _ = warm_up.run(warm_up_key, start, half)
        kernel = blackjax.nuts(density, **parameters)

        def step(state, key):
            state, _ = kernel.step(key, state)
            return state, state.position

        return jax.lax.scan(step, state, jax.random.split(key, half))[1]

    def fit(seed):
        rng = np.random.default_rng(seed)
        centre = np.median(density.draw(rng, 4000), axis=0)
        starts = centre + rng.uniform(-0.1, 0.1, (2, len(centre)))
        return density.means(chain(jax.random.split(jax.random.key(seed)), starts)), None

    return fit


def smc(problem, draws):
    density, walk = Density(problem), blackjax.additive_step_random_walk.build_kernel()

    def move(key, state, log_density, root):
        return walk(key, state, log_density, blackjax.mcmc.random_walk.normal(root))

    def tuned(particles):
        root = jnp.linalg.cholesky(particles_covariance_matrix(particles))
        return extend_params({"root": 2.38 / np.sqrt(len(root)) * root})

    @in_parallel(problem)
    def chain(key, particles):
        sampler = blackjax.inner_kernel_tuning(
            smc_algorithm=blackjax.adaptive_tempered_smc,
            logprior_fn=density.log_prior,
            loglikelihood_fn=density.log_likelihood,
            mcmc_step_fn=move,
            mcmc_init_fn=blackjax.additive_step_random_walk.init,
            resampling_fn=resampling.systematic,
            mcmc_parameter_update_fn=lambda key, state, info: tuned(state.particles),
            initial_parameter_value=tuned(particles),
            num_mcmc_steps=MOVES_A_STAGE,
            target_ess=0.5,
        )

        def stage(carry):
            count, state, log_evidence = carry
            state, info = sampler.step(jax.random.fold_in(key, count), state)
            return count + 1, state, log_evidence + info.log_likelihood_increment

        def unfinished(carry):
            return (carry[1].sampler_state.tempering_param < 1) & (carry[0] < MOST_STAGES)

        count, state, total = jax.lax.while_loop(
            unfinished, stage, (0, sampler.init(particles), 0.0)
        )
        final = state.sampler_state
        rows = resampling.systematic(jax.random.fold_in(key, count), final.weights, draws)
        return final.particles[rows], jnp.where(final.tempering_param < 1, jnp.nan, total)

    def fit(seed):
        starts = density.draw(np.random.default_rng(seed), 2 * draws).reshape(2, draws, -1)
        particles, estimates = chain(jax.random.split(jax.random.key(seed)), starts)
        return density.means(particles), np.logaddexp(*np.asarray(estimates)) - np.log(2)

    return fit
