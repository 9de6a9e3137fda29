"""The report must name the combinations that each model is built to have."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_igsmc as ig
from pymc_igsmc.results.combinations import in_words, normalised
from tests.helpers import draws_of, sample

NOISE = np.random.default_rng(3).normal(0, 0.1, 20)
X = np.linspace(-1, 1, 20)


def two_parameters(prior, mean):
    with pm.Model() as model:
        pm.Normal("y", mean(prior("a"), prior("b")), 0.1, observed=2 + NOISE)
    return model


def report_on(model):
    return ig.identifiability(sample(model, 300, bridge=False), model)


def verdicts(report):
    return report.table["verdict"].to_dict()


@pytest.fixture(scope="module")
def product():
    with pm.Model() as model:
        a, b = pm.LogNormal("a", 0, 1), pm.LogNormal("b", 0, 0.5)
        pm.Normal("y", a * b, pm.HalfNormal("sigma", 1), observed=2 + NOISE)
    idata = sample(model)
    return model, idata, ig.identifiability(idata, model)


def test_only_the_product_is_constrained_whatever_the_widths_of_the_priors(product):
    _, idata, report = product
    expected = {"a * b": "constrained", "sigma": "constrained", "a / b": "not constrained"}
    assert verdicts(report) == expected
    shrinkage = np.log(draws_of(idata, "a") * draws_of(idata, "b")).std() / np.hypot(1, 0.5)
    assert report.table.loc["a * b", "sd_ratio"] == pytest.approx(shrinkage, rel=0.25)
    assert report.table.loc["a / b", "sd_ratio"] == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(report.weights.loc["a / b", ["log(a)", "log(b)"]], [1, -1], 1e-3)
    assert not report.notes
    assert "a / b" in str(report)


@pytest.mark.parametrize(
    "prior",
    [
        lambda name: pm.Uniform(name, 0, 5),
        lambda name: pm.TruncatedNormal(name, 1, 2, lower=0.5),
        lambda name: pm.Normal(name, 0, 2),
    ],
    ids=["logit", "shifted log", "either sign"],
)
def test_a_ridge_that_curves_in_the_samplers_coordinates(prior):
    report = report_on(two_parameters(prior, lambda a, b: a * b))
    assert verdicts(report) == {"a * b": "constrained", "a / b": "not constrained"}


def test_a_sum_of_positive_parameters_beside_a_power_law():
    with pm.Model() as model:
        a, b, c, d = (pm.LogNormal(name, 0, 1) for name in "abcd")
        pm.Normal("y", a + b, 0.1, observed=2 + NOISE)
        pm.Normal("z", c / d**2, 0.1, observed=2 + NOISE)
    assert verdicts(report_on(model)) == {
        "a + b": "constrained",
        "c / d^2": "constrained",
        "a - b": "not constrained",
        "c^2 * d": "not constrained",
    }


def test_a_ridge_with_no_simple_name_is_owned_up_to():
    report = report_on(two_parameters(pm.Normal, lambda a, b: a**2 + b**2))
    assert "ridge that no product or sum follows" in report.notes[0]
    assert list(report.table["verdict"]) == ["constrained", "not constrained"]


def test_a_fully_identified_model_lists_its_parameters_with_their_exact_shrinkage():
    design = np.column_stack([np.ones(20), X + 1])
    with pm.Model(coords={"term": ["level", "slope"]}) as model:
        weights = pm.Normal("w", 0, 3, dims="term")
        pm.Normal("y", design @ weights, 0.1, observed=1 - X + NOISE)
    report = report_on(model)
    assert verdicts(report) == {"w[level]": "constrained", "w[slope]": "constrained"}
    exact = np.sqrt(np.diag(np.linalg.inv(np.eye(2) + 9 * design.T @ design / 0.01)))
    # The prior's spread comes from the quartiles of 1,000 draws, which are good to 4%.
    found = report.table.loc[["w[level]", "w[slope]"], "sd_ratio"]
    np.testing.assert_allclose(found, exact, rtol=0.12)


def test_an_ode_seen_through_an_unknown_gain():
    times = np.linspace(0.5, 10, 20)
    ode = ig.ODE(lambda y, t, p: [p[0] - p[1] * y[0]], times, n_states=1, n_theta=2)
    with pm.Model() as model:
        synthesis, decay, gain = (pm.LogNormal(k, 0, 1) for k in ("synthesis", "decay", "gain"))
        signal = gain * ode([0.0], [synthesis, decay])[:, 0]
        pm.Normal("y", signal, 0.1, observed=4 * (1 - np.exp(-0.5 * times)) + NOISE)
    assert verdicts(report_on(model)) == {
        "synthesis * gain": "constrained",
        "decay": "constrained",
        "synthesis / gain": "not constrained",
    }


def test_hyperparameters_are_left_out_and_weak_or_unused_parameters_are_told_apart():
    with pm.Model() as model:
        member = pm.Normal("member", pm.Normal("mu"), 1)
        pm.Normal("y", member, 0.1, observed=NOISE)
        pm.Normal("z", pm.Normal("vague"), 0.6, observed=0.0)
        pm.Normal("unused")
        pm.Multinomial("counts", 600, pm.Dirichlet("shares", np.ones(3)), observed=[100, 200, 300])
    report = report_on(model)
    assert verdicts(report) == {
        "member": "constrained",
        "shares_simplex__[0]": "constrained",
        "shares_simplex__[1]": "constrained",
        "vague": "weakly constrained",
        "unused": "not constrained",
    }
    assert report.notes[0].endswith(": mu.")


@pytest.mark.parametrize(
    ("weights", "logged", "words"),
    [
        ([-0.5, 1.0, 0], [1, 1, 1], "a / b^2"),
        ([1.0, -0.37, 0.99], [1, 1, 1], "a * c / b^0.37"),
        ([2.0, 0, -500.0], [0, 1, 0], "a - 250 * c"),
        ([0, 1.0, 0.5], [1, 1, 0], "log(b) + 0.5 * c"),
    ],
)
def test_wording(weights, logged, words):
    logged = np.array(logged, bool)
    assert in_words(normalised(np.array(weights), logged), logged, "abc") == words


def test_the_plot_puts_each_ratio_beside_its_name(product):
    report, (figure, ax) = product[2], plt.subplots()
    assert report.plot(ax) is ax
    names = [label.get_text() for label in ax.get_yticklabels()]
    drawn = {
        names[int(row)]: {"sd_ratio": ratio, "verdict": line.get_label()}
        for line in ax.lines
        if line.get_marker() == "o"
        for ratio, row in line.get_xydata()
    }
    assert drawn == report.table.to_dict("index")
    plt.close(figure)


def test_the_model_may_come_from_the_with_block(product):
    model, idata, report = product
    with model:
        assert ig.identifiability(idata).table.equals(report.table)


def test_bad_input(product):
    model, idata, _ = product
    with pytest.raises(TypeError, match="idata must be a result"):
        ig.identifiability(xr.Dataset(), model)
    with pytest.raises(TypeError, match="inside its `with` block"):
        ig.identifiability(idata)
    with pm.Model(), pytest.raises(ValueError, match="no draws of the model's 'other'"):
        pm.Normal("y", pm.Normal("other"), observed=0.0)
        ig.identifiability(idata)


def test_a_likelihood_of_unknown_information_is_not_taken_for_a_flat_one(product):
    idata = product[1]
    with pm.Model():
        pm.Potential("fit", -((pm.LogNormal("a") - 1) ** 2))
        with pytest.raises(ValueError, match="No Fisher information is known for fit"):
            ig.identifiability(idata)
        pm.Normal("y", pm.LogNormal("b"), observed=1.0)
        with pytest.warns(UserWarning, match="may constrain more"):
            ig.identifiability(idata)
