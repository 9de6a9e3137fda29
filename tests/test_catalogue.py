"""With defaults, the sampler gets every model on the catalogue right, and warns of nothing."""

import numpy as np
import pytest

import pymc_igsmc as ig
from tests.catalogue import CATALOGUE
from tests.helpers import draws_of, sample, slow_if

pytestmark = pytest.mark.filterwarnings("error::pymc_igsmc.SamplingWarning")
# One of each kind. PyMC compiles a trace for every model, so the others count as slow.
QUICK = {
    "eight_schools",
    "epidemic",
    "fitzhugh_nagumo",
    "skewed",
    "stiff_network",
    "switch_point",
    "two_modes",
}


def check(name, model, seed):
    idata, reference = sample(model, 2000, chains=2, random_seed=seed), CATALOGUE[name].reference()
    for variable, mean in reference.mean.items():
        draws, sd = draws_of(idata, variable), reference.sd[variable]
        assert np.max(np.abs(draws.mean(axis=0) - mean) / sd) < 0.1, variable
        assert np.max(np.abs(draws.std(axis=0) / sd - 1)) < 0.1, variable
    found = ig.evidence(idata)
    assert found.method == "bridge"
    # The references are good to about 0.002 themselves.
    assert abs(found.log_evidence - reference.log_evidence) < 4 * np.hypot(
        found.standard_error, 0.002
    )
    return idata


@pytest.mark.parametrize(
    "name", [slow_if(x not in QUICK, x) for x in sorted(CATALOGUE) if x != "lynx_hare"]
)
def test_the_posterior_and_the_evidence(name):
    check(name, CATALOGUE[name].build(), seed=1)


@pytest.fixture(scope="module")
def lynx_hare():
    return CATALOGUE["lynx_hare"].build()


@pytest.mark.parametrize("seed", [slow_if(seed > 1, seed) for seed in range(10)])
def test_lynx_and_hare_on_every_seed(lynx_hare, seed):
    check("lynx_hare", lynx_hare, seed)
