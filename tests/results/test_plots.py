"""What the plots draw, read back from their axes."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_igsmc as ig
from tests.helpers import draws_of, sample

TIMES = np.array([1.0, 2.0, 4.0, 8.0])
DATA = TIMES[:, None] * [1.0, -2.0]
NOISE = 0.5
# Draws whose quantile q at time t is t + q in the first series, and ten times that in the second.
RAMP = (np.linspace(0, 1, 101)[:, None] + TIMES)[..., None] * [1, 10]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"hour": TIMES, "organ": ["liver", "gut"]}) as model:
        slope = pm.Normal("slope", 0, 2, dims="organ")
        level = pm.Deterministic("level", TIMES[:, None] * slope, dims=("hour", "organ"))
        pm.Normal("y", level, NOISE, observed=DATA)
    return model


@pytest.fixture(scope="module")
def idata(model):
    return sample(model, chains=2, keep_populations=True)


def band(ax, label):
    """The lower and upper edges, in the order of x."""
    (found,) = [c for c in ax.collections if c.get_label() == label]
    x, y = found.get_paths()[0].vertices.T
    return np.array([[y[x == at].min(), y[x == at].max()] for at in np.unique(x)]).T


def test_the_overview_has_each_statistic_of_each_chain(idata):
    names = ["beta", "ess", "accept_rate", "step_size", "n_steps", "correlation"]
    for ax, name in zip(ig.plot_run(idata), names, strict=True):
        drawn = np.array([line.get_ydata() for line in ax.lines])
        np.testing.assert_array_equal(drawn, ig.tidy(idata)[name])
        assert ax.get_ylim()[0] <= np.nanmin(drawn) <= np.nanmax(drawn) <= ax.get_ylim()[1]


def test_given_axes_are_used_and_no_figure_is_made(idata):
    figure, axes = plt.subplots(2, 3)
    assert list(ig.plot_run(idata, ax=axes)) == list(axes.flat)
    assert list(ig.plot_populations(idata, "slope", ax=axes[0, :2])) == list(axes[0, :2])
    assert plt.get_fignums() == [figure.number]
    with pytest.raises(ValueError, match="ax must be 6 matplotlib Axes, not 3"):
        ig.plot_run(idata, ax=axes[0])


def test_populations_run_from_the_prior_to_the_chosen_chains_posterior(idata):
    axes = ig.plot_populations(idata, chain=1)
    assert [ax.get_ylabel() for ax in axes] == ["slope[liver]", "slope[gut]"]
    for ax, final in zip(axes, idata.posterior["slope"].values[1].T, strict=True):
        edges = band(ax, "90%")
        np.testing.assert_allclose(edges[:, 0], stats.norm(0, 2).interval(0.9), atol=0.75)
        np.testing.assert_allclose([(final <= x).mean() for x in edges[:, -1]], [0.05, 0.95], 0.1)
        assert ax.get_xticklabels()[0].get_text() == "prior"


@pytest.mark.filterwarnings("ignore::pymc_igsmc.SamplingWarning")
def test_populations_that_were_not_resampled_are_weighted(model):
    options = {"schedule": [0.002, 1], "resample_threshold": 0.01, "n_steps": 1, "step_size": 1e-3}
    idata = sample(model, 2000, chains=2, keep_populations=True, bridge=False, **options)
    information = 0.002 * (TIMES**2).sum() / NOISE**2
    median = ig.plot_populations(idata)[1].lines[0].get_ydata()[1]
    assert median == pytest.approx(-2 * information / (information + 1 / 4), abs=0.25)


def test_populations_refuse_bad_input(idata, model):
    with pytest.raises(ValueError, match="free variables slope, not 'level'"):
        ig.plot_populations(idata, "level")
    with pytest.raises(ValueError, match="chain must be from 0 to 1, not 2"):
        ig.plot_populations(idata, chain=2)
    with pytest.raises(ValueError, match="keep_populations=True"):
        ig.plot_populations(sample(model, 200))


def test_a_fit_takes_times_and_names_from_the_variable(idata):
    axes = ig.plot_fit(idata.posterior["level"], data=DATA)
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in axes] == [
        ("hour", "liver"),
        ("hour", "gut"),
    ]
    for k, ax in enumerate(axes):
        median, data = ax.lines
        np.testing.assert_allclose(median.get_ydata(), np.median(draws_of(idata, "level"), 0)[:, k])
        np.testing.assert_array_equal(data.get_xydata().T, [TIMES, DATA[:, k]])


def test_bands_hold_the_asked_share_and_data_may_have_their_own_times():
    options = {"data_times": [5, 3], "predictive": 2 * RAMP[:, :2], "prob": 0.8}
    ax = ig.plot_fit(RAMP, TIMES, [[1, 2], [3, np.nan]], **options)[1]
    np.testing.assert_allclose(band(ax, "80% of fits"), 10 * (TIMES + np.c_[[0.1, 0.9]]))
    np.testing.assert_allclose(band(ax, "80% of new data"), [[42, 22], [58, 38]])
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), [[5, 2], [3, np.nan]])
    (ax, _) = ig.plot_fit(RAMP, TIMES, **(options | {"predictive": 2 * RAMP}))
    np.testing.assert_allclose(band(ax, "80% of new data"), 2 * band(ax, "80% of fits"))


def test_one_axes_overlays_the_series():
    ax = plt.subplot()
    assert list(ig.plot_fit(RAMP, TIMES, DATA, labels=["S", "I"], ax=ax)) == [ax]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["S", "I"]
    assert [line.get_color() for line in ax.lines] == ["C0", "C0", "C1", "C1"]


def test_failed_solves_are_counted_and_left_out():
    draws = np.vstack([RAMP[..., 0], np.full((3, 4), np.nan)])
    with pytest.warns(UserWarning, match="3 of the 104 draws"):
        (ax,) = ig.plot_fit(draws, TIMES)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), TIMES + 0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": None}, "times is needed"),
        ({"times": TIMES[:3]}, "times has 3 values"),
        ({"times": list("abcd")}, "numbers or dates"),
        ({"data": DATA.T}, r"data covers \(times, series\) = \(2, 4\)"),
        ({"predictive": RAMP[..., 0]}, "predictive covers"),
        ({"trajectories": RAMP[None]}, "Pool the chains"),
        ({"trajectories": RAMP * np.nan}, "NaN in every draw"),
        ({"labels": ["S"]}, "each of the 2 series"),
        ({"prob": 90}, "prob must be a number between 0 and 1"),
    ],
)
def test_a_fit_refuses_bad_input_before_drawing(change, message):
    with pytest.raises(ValueError, match=message):
        ig.plot_fit(**({"trajectories": RAMP, "times": TIMES} | change))
    assert not plt.get_fignums()


def test_a_whole_result_is_not_a_trajectory(idata):
    with pytest.raises(TypeError, match=r"idata\.posterior\['name'\]"):
        ig.plot_fit(idata, TIMES)
