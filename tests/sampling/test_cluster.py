"""Runs on a real Dask cluster on this machine."""

import gc
import os
import signal

import pytest
from distributed import Client, LocalCluster

import pymc_igsmc as ig
from tests.catalogue import CATALOGUE
from tests.helpers import sample
from tests.long_run import stopping

OPTIONS = {"draws": 1100, "chains": 2}


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def model():
    return CATALOGUE["epidemic"].build()


@pytest.fixture(scope="module")
def local(model):
    return sample(model, **OPTIONS)


def models_held(client):
    def count(dask_worker):
        return sum(name.startswith("pymc-igsmc") for name in dask_worker.plugins)

    return set(client.run(count).values())


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.slow
def test_a_search_gives_a_local_runs_draws(client, model):
    options = {"draws": 200, "search": True}
    assert sample(model, executor=client, **options).posterior.equals(
        sample(model, **options).posterior
    )
    gc.collect()


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("by_address", [False, True])
def test_the_draws_equal_a_local_runs(client, model, local, cores, by_address):
    before = tasks_done(client)
    idata = sample(
        model, executor=client.scheduler.address if by_address else client, cores=cores, **OPTIONS
    )
    assert idata.posterior.equals(local.posterior)
    assert ig.tidy(idata).equals(ig.tidy(local))
    assert tasks_done(client) - before > 20


def test_each_worker_holds_the_model_once_and_only_during_the_run(client, model):
    gc.collect()
    seen = []
    sample(
        model, kernel=stopping(lambda: seen.append(models_held(client))), executor=client, **OPTIONS
    )
    gc.collect()
    assert seen == [{1}, {1}]
    assert models_held(client) == {0}


@pytest.mark.slow
def test_a_worker_killed_in_mid_run_changes_nothing(client, model, local):
    victims = [next(iter(client.run(os.getpid).values()))]

    def kill():
        while victims:
            os.kill(victims.pop(), signal.SIGKILL)

    idata = sample(model, kernel=stopping(kill), executor=client, **OPTIONS)
    assert not victims
    assert idata.posterior.equals(local.posterior)
