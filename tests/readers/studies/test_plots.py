"""The subjects' panels and the visual predictive check, on a model whose answers are known."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import pymc_igsmc as ig

N, TIMES = 40, np.array([1.0, 2, 3])
EFFECTS = np.linspace(-2, 2, N)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fitted():
    """Each subject's effect is known, and adds to the time. A second outcome is beside it."""
    records = {"ID": np.repeat(np.arange(N) + 101, 4), "TIME": np.tile([*TIMES, 3], N)}
    records |= {"DVID": np.tile([1, 1, 1, 2], N), "DV": records["TIME"] + np.repeat(EFFECTS, 4)}
    study = ig.read_study(pd.DataFrame(records))
    first = (study.observations["DVID"] == 1).to_numpy()
    seen = study.observations[first]
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pm.HalfNormal("spread"), shape=N)
        mean = seen["TIME"].to_numpy() + effect[study.subject_index[first]]
        pm.Normal("y", mean, 0.1, observed=seen["DV"].to_numpy())
    draws = {
        "effect": (("chain", "draw", "subject"), np.tile(EFFECTS, (1, 500, 1))),
        "spread": (("chain", "draw"), np.full((1, 500), 3.0)),
    }
    posterior = xr.Dataset(draws, {"chain": [0], "draw": np.arange(500)})
    return study, model, SimpleNamespace(posterior=posterior, observed_data={"y": seen["DV"]})


def edges(band):
    x, y = band.get_paths()[0].vertices.T
    return np.array([(y[x == time].min(), y[x == time].max()) for time in TIMES]).T


def test_each_panel_shows_its_own_subject(fitted):
    study, model, idata = fitted
    axes = ig.plot_subjects(study, idata, subjects=[140, 101], model=model, random_seed=1)
    assert [panel.get_title() for panel in axes] == ["ID 140", "ID 101"]
    for panel, effect in zip(axes, (2, -2), strict=True):
        assert_array_equal(panel.lines[1].get_ydata(), TIMES + effect)
        # A 5% quantile of 500 draws has a standard error of a tenth of their sd.
        expected = TIMES + effect + np.c_[[-0.1645, 0.1645]]
        assert_allclose(edges(panel.collections[0]), expected, atol=0.045)


def test_curves_on_a_finer_grid(fitted):
    study = fitted[0]
    fine = study.with_times(9)
    curves = np.tile(fine.observations["ID"] + fine.observations["TIME"], (3, 1))
    axes = ig.plot_subjects(study, curves, at=fine, rows=study.observations["DVID"] == 2)
    assert len(axes) == 36
    assert_allclose(axes[1].lines[0].get_ydata(), 102 + np.linspace(1, 3, 9))
    assert_array_equal(axes[1].lines[1].get_xdata(), [3])


def test_the_check_simulates_new_subjects(fitted):
    study, model, idata = fitted
    with model:
        panel = ig.plot_vpc(study, idata, percentiles=[50], random_seed=1)
    assert "effect drawn anew" in panel.get_title()
    assert_allclose(panel.lines[1].get_xydata(), np.c_[TIMES, TIMES], atol=1e-12)
    medians = np.median(np.random.default_rng(0).normal(0, 3, (20_000, N)), axis=1)
    expected = TIMES + np.quantile(medians, [0.05, 0.95])[:, None]
    assert_allclose(edges(panel.collections[0]), expected, atol=0.45 * medians.std())


def test_mistakes_are_named(fitted):
    study, model, idata = fitted
    with pytest.raises(TypeError, match="pass model="):
        ig.plot_vpc(study, idata)
    with pytest.raises(ValueError, match="redraw has 'z'"):
        ig.plot_vpc(study, idata, model=model, redraw=["z"])
    with pytest.raises(ValueError, match="7 values a draw"):
        ig.plot_subjects(study, np.ones((2, 7)))
    with pytest.raises(ValueError, match="subjects has 1"):
        ig.plot_subjects(study, np.ones((2, 4 * N)), subjects=[1])
