"""Fisher information against the score's outer product, integrated under SciPy's densities."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor import gradient
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from scipy import special, stats

from pymc_igsmc.metric.families import registry as families
from pymc_igsmc.metric.families.registry import likelihood_terms, prior_terms, register_family

INF = np.inf
forward = getattr(gradient, "pushforward", gradient.Rop)
pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


class Metric:
    """The metric of ``build(*theta)``. A free variable's values come last in the position."""

    def __init__(self, build, n, terms=likelihood_terms, free=lambda rv: None):
        self.x, self.v = pt.dvector("x"), pt.dvector("v")
        rv = build(*(self.x[i] for i in range(n)))
        value = free(rv)
        self.swap = {}
        if value is not None:
            self.swap[value] = value.type.filter_variable(
                self.x[n:].reshape([k or -1 for k in value.type.shape])
            )
        self.terms = terms(rv, self.tangent)
        if self.terms:
            assert all(t.row.ndim == t.weight.ndim for t in self.terms)
            self.parts = [self.valued(part) for term in self.terms for part in term]
            drawn = [a for a in ancestors(self.parts) if a.owner]
            assert not any(isinstance(a.owner.op, RandomVariable) for a in drawn)
            self.evaluate = self.function(self.parts)

    def valued(self, expr):
        return clone_replace(expr, self.swap) if self.swap else expr

    def tangent(self, expr):
        expr = self.valued(expr)
        return forward(expr, self.x, self.v) if self.x in ancestors([expr]) else None

    def function(self, outputs):
        mode = Mode("py", None)
        return pytensor.function([self.x, self.v], outputs, mode=mode, on_unused_input="ignore")

    def __call__(self, *point):
        results = [self.evaluate(point, direction) for direction in np.eye(len(point))]
        weights = results[0][1::2]
        assert all((weight >= 0).all() for weight in weights)

        def inner(u, v):
            return sum((a * w * b).sum() for a, w, b in zip(u[::2], weights, v[::2], strict=True))

        return np.array([[inner(u, v) for u in results] for v in results])

    def derivatives(self):
        """A function for the squared length of v, its slope along v, and the gradient of that."""
        pairs = zip(self.parts[::2], self.parts[1::2], strict=True)
        length = sum((row**2 * weight).sum() for row, weight in pairs)
        slope = pytensor.grad(length, self.x) @ self.v
        return self.function([length, slope, pytensor.grad(slope, self.x)])


def slopes(function, theta):
    """Fourth-order differences of a function in each of its arguments."""
    theta = np.array(theta, dtype=float)
    steps = np.diag(1e-3 * np.abs(theta))
    stencil = {-2: 1, -1: -8, 1: 8, 2: -1}
    return np.array(
        [
            sum(c * function(*(theta + k * h)) for k, c in stencil.items()) / (12 * h.sum())
            for h in steps
        ]
    )


def outer_score(log_density, theta, weights):
    score = slopes(log_density, theta)
    return (score * weights) @ score.T


def quantile_rule(dist, low=0.0, high=1.0):
    """Tanh-sinh nodes and weights for an expectation between two quantiles."""
    t, step = np.linspace(-3, 3, 121, retstep=True)
    u = special.expit(np.pi * np.sinh(t))
    weights = (high - low) * step * np.pi * np.cosh(t) * u * (1 - u)
    return dist.ppf(low + (high - low) * u), weights


def by_quadrature(family, theta):
    y, weights = quantile_rule(family(*theta))
    return outer_score(lambda *p: family(*p).logpdf(y), theta, weights)


def by_summation(family, theta, y):
    return outer_score(lambda *p: family(*p).logpmf(y), theta, family(*theta).pmf(y))


def assert_same_metric(found, expected, tolerance=1e-6):
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(found / scale, expected / scale, rtol=0, atol=tolerance)


def truncated(lower, upper):
    return (
        lambda m, s, **k: pm.TruncatedNormal.dist(m, s, lower=lower, upper=upper, **k),
        lambda m, s: stats.truncnorm((lower - m) / s, (upper - m) / s, m, s),
    )


def log_normal(mu, sigma):
    return stats.lognorm(sigma, scale=np.exp(mu))


def negative_binomial(mu, alpha):
    return stats.nbinom(alpha, alpha / (alpha + mu))


CONTINUOUS = {
    "normal": (pm.Normal.dist, stats.norm, [(1, 2)]),
    "log normal": (pm.LogNormal.dist, log_normal, [(0.5, 0.7)]),
    "half normal": (pm.HalfNormal.dist, lambda s: stats.halfnorm(0, s), [(3,)]),
    "student t": (
        lambda nu, m, s, **k: pm.StudentT.dist(nu, mu=m, sigma=s, **k),
        stats.t,
        [(0.8, 1, 2), (4, -1, 0.3), (60, 1, 2)],
    ),
    "cauchy": (pm.Cauchy.dist, stats.cauchy, [(1, 3)]),
    "gamma": (pm.Gamma.dist, lambda a, b: stats.gamma(a, scale=1 / b), [(0.3, 2), (40, 0.1)]),
    "exponential": (pm.Exponential.dist, lambda rate: stats.expon(0, 1 / rate), [(3,)]),
    "beta": (pm.Beta.dist, stats.beta, [(0.4, 2), (30, 70)]),
    "truncated below": (*truncated(0, INF), [(0.5, 1), (-6, 2), (30, 1)]),
    "truncated above": (*truncated(-INF, 1), [(0.5, 1), (7, 2)]),
    "truncated twice": (*truncated(0, 4), [(1, 2), (3.5, 1), (9, 2), (-5, 1), (1, 20)]),
    "pm.Truncated": (
        lambda m, s, **k: pm.Truncated.dist(pm.Normal.dist(m, s), lower=0, **k),
        truncated(0, INF)[1],
        [(0.5, 1)],
    ),
}
DISCRETE = {
    "poisson": (pm.Poisson.dist, stats.poisson, [(0.01,), (30,)], 200),
    "bernoulli": (pm.Bernoulli.dist, stats.bernoulli, [(0.2,)], 2),
    "binomial": (
        lambda p, **k: pm.Binomial.dist(12, p, **k),
        lambda p: stats.binom(12, p),
        [(0.3,)],
        13,
    ),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_families_match_quadrature(name):
    build, family, points = CONTINUOUS[name]
    metric = Metric(lambda *p: build(*p, shape=(2, 3)), len(points[0]))
    for theta in points:
        assert_same_metric(metric(*theta), 6 * by_quadrature(family, theta))


@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_families_match_summation(name):
    build, family, points, count = DISCRETE[name]
    metric = Metric(lambda p: build(p, shape=5), 1)
    for theta in points:
        assert_same_metric(metric(*theta), 5 * by_summation(family, theta, np.arange(count)))


def test_laplace_matches_quadrature_on_each_side_of_its_kink():
    y, weights = stats.laplace(1, 3).ppf([0.25, 0.75]), np.array([0.5, 0.5])
    location = outer_score(lambda m: stats.laplace(m, 3).logpdf(y), [1], weights)
    halves = [quantile_rule(stats.laplace(1, 3), low, low + 0.5) for low in (0, 0.5)]
    y, weights = np.concatenate(halves, axis=1)
    scale = outer_score(lambda b: stats.laplace(1, b).logpdf(y), [3], weights)
    assert_same_metric(Metric(pm.Laplace.dist, 2)(1, 3), np.diag([location.item(), scale.item()]))


def test_negative_binomial_matches_summation_over_wide_ranges():
    metric = Metric(pm.NegativeBinomial.dist, 2)
    for theta in [(0.01, 0.02), (0.5, 40), (3, 1), (20, 0.05), (40, 500), (1500, 0.7), (5000, 30)]:
        y = np.arange(negative_binomial(*theta).isf(1e-12) + 5)
        assert_same_metric(metric(*theta), by_summation(negative_binomial, theta, y), 1e-4)
    by_n_and_p = Metric(lambda n, p: pm.NegativeBinomial.dist(n=n, p=p), 2)
    expected = by_summation(stats.nbinom, (4, 0.3), np.arange(200))
    assert_same_metric(by_n_and_p(4, 0.3), expected, 1e-4)


@pytest.mark.parametrize(
    ("bounds", "theta", "entries"),
    [
        ((0, 4), (1, 2), (0.07006204, 0.06046557, 0.07137707)),
        ((0, INF), (0.5, 1), (0.48617544, 0.76607272, 1.6169636)),
        ((-INF, INF), (0.5, 2), (0.25, 0, 0.5)),
    ],
)
def test_truncated_normal_check_values(bounds, theta, entries):
    found = Metric(truncated(*bounds)[0], 2)(*theta)
    np.testing.assert_allclose(found[np.triu_indices(2)], entries, rtol=2e-7)


@pytest.mark.parametrize(("lower", "expected"), [(-INF, 4.4982699), (0, 5.0049773)])
def test_heteroscedastic_check_values(lower, expected):
    metric = Metric(lambda x: truncated(lower, INF)[0](x, pt.sqrt(0.25 + x**2)), 1)
    assert metric(0.3).item() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("upper", [INF, 0.05])
def test_remote_truncation_matches_quadrature(upper):
    metric = Metric(truncated(0, upper)[0], 2)
    for distance, tolerance in [(40, 1e-6), (1e3, 1e-3), (1e7, 1e-3)]:
        nodes, weights = special.roots_legendre(60)
        y = (nodes + 1) / 2 * min(upper, 40 / distance)
        # The log density and the scores, each less a constant.
        weights = weights * np.exp(-distance * y - y**2 / 2)
        expected = np.cov([y, y**2 + 2 * distance * y], aweights=weights, bias=True)
        assert_same_metric(metric(-distance, 1), expected, tolerance)


def censored_by_quadrature(family, theta, lower, upper):
    dist = family(*theta)
    y, weights = quantile_rule(dist, dist.cdf(lower), dist.cdf(upper))
    total = outer_score(lambda *p: family(*p).logpdf(y), theta, weights)
    if dist.cdf(lower) > 0:
        total += outer_score(lambda *p: family(*p).logcdf([lower]), theta, dist.cdf(lower))
    if dist.sf(upper) > 0:
        total += outer_score(lambda *p: family(*p).logsf([upper]), theta, dist.sf(upper))
    return total


@pytest.mark.parametrize("bounds", [(0.8, INF), (-INF, 1.5), (0.8, 1.5), (0, 0.4)])
@pytest.mark.parametrize(("base", "family"), [(pm.Normal, stats.norm), (pm.LogNormal, log_normal)])
def test_censored_families_match_quadrature(base, family, bounds):
    metric = Metric(lambda m, s: pm.Censored.dist(base.dist(m, s), *bounds, shape=3), 2)
    assert_same_metric(metric(0.5, 0.7), 3 * censored_by_quadrature(family, (0.5, 0.7), *bounds))


def test_each_observation_may_have_its_own_bounds():
    lower, upper = np.array([-INF, 0, 0, -INF]), np.array([INF, INF, 2, 1])
    pairs = list(zip(lower, upper, strict=True))
    expected = sum(by_quadrature(truncated(*pair)[1], (0.5, 2)) for pair in pairs)
    assert_same_metric(Metric(truncated(lower, upper)[0], 2)(0.5, 2), expected)
    metric = Metric(lambda m, s: pm.Censored.dist(pm.Normal.dist(m, s), lower, upper), 2)
    expected = sum(censored_by_quadrature(stats.norm, (0.5, 2), *pair) for pair in pairs)
    assert_same_metric(metric(0.5, 2), expected)


def test_ordered_logistic_matches_summation():
    def log_shares(eta, first, second):
        return np.log(np.diff(stats.logistic(eta).cdf([-INF, first, second, INF])))

    theta = (0.3, -1, 0.8)
    metric = Metric(lambda eta, *cuts: pm.OrderedLogistic.dist(eta, pt.stack(cuts), shape=4), 3)
    expected = outer_score(log_shares, theta, np.exp(log_shares(*theta)))
    assert_same_metric(metric(*theta), 4 * expected)


def test_multinomial_matches_summation():
    def expected(n):
        y = [(i, j, n - i - j) for i in range(n + 1) for j in range(n + 1 - i)]
        return by_summation(lambda a, b: stats.multinomial(n, [a, b, 1 - a - b]), (0.2, 0.5), y)

    metric = Metric(lambda a, b: pm.Multinomial.dist([3, 5], pt.stack([a, b, 1 - a - b])), 2)
    assert_same_metric(metric(0.2, 0.5), expected(3) + expected(5))


def mv_moments(m, a, b, c):
    basis = np.eye(4).reshape(4, 2, 2)
    return m * np.array([1.0, -2.0]), a * basis[0] + b * basis[2] + c * basis[3]


def mv_by_quadrature(theta, spread=1.0):
    def family(*p):
        mean, chol = mv_moments(*p)
        return stats.multivariate_normal(mean, spread**2 * chol @ chol.T)

    nodes, weights = special.roots_hermitenorm(4)
    mean, chol = mv_moments(*theta)
    y = mean + spread * np.dstack(np.meshgrid(nodes, nodes)).reshape(-1, 2) @ chol.T
    weights = np.outer(weights, weights).ravel() / (2 * np.pi)
    return outer_score(lambda *p: family(*p).logpdf(y), theta, weights)


def mv_normal(*theta, given="chol", spread=1.0, **kwargs):
    mean, chol = mv_moments(*theta)
    chol = chol * spread
    matrix = {"chol": chol, "cov": chol @ chol.mT, "tau": pt.linalg.inv(chol @ chol.mT)}[given]
    return pm.MvNormal.dist(mean, **{given: matrix}, **kwargs)


MV_POINT = (0.5, 1.5, -0.7, 0.8)


@pytest.mark.parametrize("given", ["chol", "cov", "tau"])
def test_mv_normal_matches_quadrature(given):
    metric = Metric(lambda *p: mv_normal(*p, given=given, shape=(7, 2)), 4)
    assert_same_metric(metric(*MV_POINT), 7 * mv_by_quadrature(MV_POINT))
    assert [row.size for row in metric.evaluate(MV_POINT, MV_POINT)[::2]] == [2, 4]


@pytest.mark.parametrize("given", ["chol", "cov"])
def test_mv_normal_with_a_batch_of_covariances(given):
    spread = np.array([1.0, 3.0])[:, None, None]
    metric = Metric(lambda *p: mv_normal(*p, given=given, spread=spread, shape=(3, 2, 2)), 4)
    expected = 3 * (mv_by_quadrature(MV_POINT) + mv_by_quadrature(MV_POINT, 3.0))
    assert_same_metric(metric(*MV_POINT), expected)


def test_a_given_cholesky_factor_is_not_computed_again():
    metric = Metric(lambda *p: mv_normal(*p, shape=(7, 2)), 4)
    assert "Cholesky" not in pytensor.dprint(metric.parts, file="str")


def test_a_singular_covariance_does_not_raise():
    metric = Metric(lambda *p: mv_normal(*p, given="cov"), 4)
    assert np.isnan(metric.evaluate((1, 0, 1, 1), MV_POINT)[0]).all()


def observed(dist, data):
    model = pm.Model()
    model.register_rv(dist, "y", observed=np.array(data))
    return model.observed_RVs[0]


def test_missing_observations_are_not_counted():
    data = [1.0, np.nan, 2.0]
    metric = Metric(lambda m, s: observed(pm.Normal.dist(m * np.arange(1, 4), s), data), 2)
    assert_same_metric(metric(1, 2), np.diag([1 + 9, 2 * 2]) / 4)
    metric = Metric(
        lambda m, s: observed(pm.Censored.dist(pm.Normal.dist(m, s), 1, None, shape=3), data), 2
    )
    assert_same_metric(metric(1, 2), 2 * censored_by_quadrature(stats.norm, (1, 2), 1, INF))


def test_an_imputed_part_of_a_vector_gets_its_conditional_precision():
    cov = np.array([[2.0, 0.6], [0.6, 0.5]])
    data = [[1.0, np.nan], [0.0, 2.0]]
    metric = Metric(
        lambda *mean: observed(pm.MvNormal.dist(pt.stack(mean), cov, shape=(2, 2)), data),
        2,
        free=lambda rv: rv.owner.outputs[1],
    )
    first, second = np.array([[-1, 0, 0], [0, -1, 1]]), -np.eye(2, 3)
    expected = sum(rows.T @ np.linalg.solve(cov, rows) for rows in (first, second))
    assert_same_metric(metric(0.1, 0.2, 0.3), expected)


def test_the_count_follows_data_that_are_set_anew():
    with pm.Model():
        data = pm.Data("data", np.zeros(3))
        metric = Metric(lambda s: pm.Normal("y", 0, s, observed=data), 1)
        pm.set_data({"data": np.zeros(8)})
    assert metric(2).item() == pytest.approx(8 * 2 / 4)


def test_a_shared_parameter_keeps_a_row_of_size_one():
    metric = Metric(lambda a, b: pm.Gamma.dist(a, b * np.arange(1, 6)), 2)
    assert [row.size for row in metric.evaluate((2, 3), (1, 1))[::2]] == [5, 1]


def test_small_integer_parameters_do_not_overflow():
    metric = Metric(lambda m: pm.Normal.dist(m, pt.constant(20, dtype="int8")), 1)
    assert metric(0).item() == pytest.approx(1 / 400)


def test_single_precision_models_keep_the_guards_and_the_tails():
    with pytensor.config.change_flags(floatX="float32"):
        tail = Metric(lambda m: truncated(0, INF)[0](m.astype("float32"), 1), 1)
        count = Metric(lambda m: pm.Poisson.dist(m.astype("float32")), 1)
    assert tail(-40).item() == pytest.approx(stats.truncnorm(40, INF).var(), rel=1e-5)
    assert np.isfinite(count(0)).all()


@pytest.mark.parametrize(
    "build",
    [
        lambda x: pm.Gumbel.dist(x, 1),
        lambda x: pm.TruncatedNormal.dist(0, 1, lower=x),
        lambda x: pm.Censored.dist(pm.Normal.dist(), None, x),
        lambda x: pm.Censored.dist(pm.Gamma.dist(x, 1), None, 3),
        lambda x: pm.Binomial.dist(x, 0.5),
        lambda x: pm.NormalMixture.dist([0.5, 0.5], pt.stack([x, -x])),
    ],
)
def test_unknown_information_is_reported_as_none(build):
    assert Metric(build, 1).terms is None


def test_a_likelihood_that_nothing_moves_has_no_terms():
    assert Metric(lambda x: pm.Normal.dist(0, 1), 1).terms == []


# The first point of each is an ordinary one.
EXTREMES = {
    "truncated": (truncated(0, INF)[0], [(0.5, 1), (-40, 1), (40, 1), (-1e9, 1e-3)]),
    "truncated twice": (
        truncated(np.array([0, -INF]), np.array([1, INF]))[0],
        [(0.2, 1), (-40, 1), (41, 1), (0.5, 1e-9), (3, 1e20)],
    ),
    "censored": (
        lambda m, s: pm.Censored.dist(pm.LogNormal.dist(m, s), [0, 1], [2, INF]),
        [(0.2, 1), (-40, 1), (40, 1), (0.1, 1e9)],
    ),
    "bernoulli": (lambda z: pm.Bernoulli.dist(logit_p=z), [(1,), (-800,), (40,), (800,)]),
    "categorical": (
        lambda p: pm.Categorical.dist(pt.stack([p, 1 - p])),
        [(0.3,), (0,), (1,)],
    ),
    "poisson": (pm.Poisson.dist, [(2,), (0,)]),
    "negative binomial": (pm.NegativeBinomial.dist, [(3, 2), (0, 2), (1e12, 1e-6), (1, 1e12)]),
    "student t": (CONTINUOUS["student t"][0], [(4, 1, 2), (1e12, 0, 1), (1e-6, 0, 1)]),
    "beta": (pm.Beta.dist, [(2, 3), (1e-9, 1e9), (1e15, 1e15)]),
    "mv normal": (lambda a: pm.MvNormal.dist(a, [[2, 1], [1, 1]] + a * np.eye(2)), [(1,)]),
}


@pytest.mark.parametrize("name", EXTREMES)
def test_two_derivatives_are_right_and_stay_finite(name):
    build, points = EXTREMES[name]
    derivatives = Metric(build, len(points[0])).derivatives()
    v = np.linspace(1, 2, len(points[0]))
    for point in points:
        assert all(np.isfinite(part).all() for part in derivatives(point, v)), point
    _, slope, curvature = derivatives(points[0], v)
    differences = slopes(lambda *p: np.array(derivatives(p, v)[:2]), points[0])
    np.testing.assert_allclose(slope, differences[:, 0] @ v, rtol=1e-6)
    assert np.linalg.norm(curvature - differences[:, 1]) < 1e-6 * np.linalg.norm(curvature)


@pytest.fixture(scope="module")
def interval_metric():
    def build(m, s):
        return pm.TruncatedNormal.dist(m, s, lower=-1, upper=1)

    return Metric(build, 2)


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(mu=st.floats(-30, 30), sigma=st.floats(1, 10))
def test_truncation_mirrors_and_never_adds_information_on_mu(interval_metric, mu, sigma):
    found = interval_metric(mu, sigma)
    assert_same_metric(interval_metric(-mu, sigma) * [[1, -1], [-1, 1]], found)
    assert 0 < found[0, 0] <= 1 / sigma**2


def prior_metric(build, n):
    return Metric(build, n, prior_terms, free=lambda rv: rv)


@pytest.mark.parametrize("name", ["normal", "cauchy", "student t", "log normal", "truncated below"])
def test_location_priors_tie_each_value_to_the_location(name):
    build, family, (theta, *_) = CONTINUOUS[name]
    n, values = len(theta), np.array([0.7, 2.0])
    information = by_quadrature(stats.norm if "truncated" in name else family, theta)
    expected = 0
    for i, value in enumerate(values):
        rows = np.eye(n, n + 2)
        rows[n - 2, n + i] = -1 / value if name == "log normal" else -1
        expected = expected + rows.T @ information @ rows
    assert_same_metric(prior_metric(lambda *p: build(*p, shape=2), n)(*theta, *values), expected)


def test_mv_normal_prior_ties_the_vector_to_its_mean():
    found = prior_metric(mv_normal, 4)(*MV_POINT, 0.3, 0.4)
    chol = mv_moments(*MV_POINT)[1]
    precision = np.linalg.inv(chol @ chol.T)
    assert_same_metric(found[:4, :4], mv_by_quadrature(MV_POINT))
    assert_same_metric(found[4:, 4:], precision)
    np.testing.assert_allclose(found[4:, 0], -precision @ [1, -2])


@pytest.mark.parametrize("name", ["gamma", "exponential", "half normal", "beta"])
def test_positive_priors_standardise_the_transformed_value(name):
    build, family, (*_, theta) = CONTINUOUS[name]
    link = special.logit if name == "beta" else np.log

    def moment(power, *p):
        y, weights = quantile_rule(family(*p))
        return link(y) ** power @ weights

    row = slopes(lambda *p: link(p[-1]) - moment(1, *p[:-1]), (*theta, 0.3))
    expected = np.outer(row, row) / (moment(2, *theta) - moment(1, *theta) ** 2)
    assert_same_metric(prior_metric(build, len(theta))(*theta, 0.3), expected)


@pytest.mark.parametrize("build", [lambda x: pm.Normal.dist(), lambda x: pm.Uniform.dist(0, x)])
def test_fixed_and_unlisted_priors_have_no_terms(build):
    assert prior_metric(build, 1).terms == []


@pytest.fixture
def own_registry(monkeypatch):
    monkeypatch.setattr(families, "_FAMILIES", dict(families._FAMILIES))


def test_a_registered_class_is_used(own_registry):
    def gumbel(mu, beta):
        shift = np.euler_gamma - 1
        cross = shift / beta**2
        return [[1 / beta**2, cross], [cross, (np.pi**2 / 6 + shift**2) / beta**2]]

    before = families.registry_version()
    register_family(pm.Gumbel, gumbel)
    assert families.registry_version() != before
    metric = Metric(lambda *p: pm.Gumbel.dist(*p, shape=2), 2)
    assert_same_metric(metric(1, 2), 2 * by_quadrature(stats.gumbel_r, (1, 2)))


@pytest.mark.parametrize("kind", ["logp", "dist"])
def test_a_custom_dist_is_known_by_its_function(own_registry, kind):
    def function():
        if kind == "logp":
            return lambda value, rate: pt.log(rate) - rate * value
        return lambda rate, size: pm.Exponential.dist(rate, size=size)

    def variable(rate, density):
        with pm.Model():
            return pm.CustomDist("y", rate, **{kind: density}, observed=np.ones(3))

    registered, unrelated = function(), function()
    register_family(pm.CustomDist.dist(1.0, **{kind: registered}), lambda rate: [[rate**-2]])
    assert Metric(lambda x: variable(x, registered), 1)(2).item() == pytest.approx(3 / 4)
    assert Metric(lambda x: variable(x, unrelated), 1).terms is None


def test_a_singular_information_matrix_is_factorised(own_registry):
    factor = np.array([[1.0, 0], [1, 0], [2, 3]])
    register_family(pm.SkewNormal, lambda a, b, c: factor @ factor.T)
    metric = Metric(lambda m, s, a: pm.SkewNormal.dist(mu=m, sigma=s, alpha=a), 3)
    assert_same_metric(metric(1, 2, 3), factor @ factor.T)


@pytest.mark.parametrize(
    ("distribution", "information", "message"),
    [
        ("Gumbel", lambda a, b: np.eye(2), "does not name one family"),
        (pm.CustomDist, lambda a, b: np.eye(2), "a variable or .dist"),
        (pm.Censored, lambda a, b: np.eye(2), "wraps other distributions"),
        (pm.Dirichlet, lambda a: [[1]], "only scalar parameters"),
        (pm.Gumbel, np.eye(2), "must be a function"),
        (pm.Gumbel, lambda a: [[1]], "the 2 parameter"),
        (pm.Gumbel, lambda a, b: [1, 1], "2 by 2 nested list"),
        (pm.Gumbel, lambda a, b: [[1, 0], [0, "b"]], "finite numbers"),
        (pm.Gumbel, lambda a, b: [[-1, 0], [0, b]], "cannot be negative"),
        (pm.Gumbel, lambda a, b: [[1, a], [0, b]], "both halves"),
    ],
)
def test_bad_registrations_are_refused(own_registry, distribution, information, message):
    before = families.registry_version()
    with pytest.raises((TypeError, ValueError), match=message):
        register_family(distribution, information)
    assert families.registry_version() == before
