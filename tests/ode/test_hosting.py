"""Living in other people's processes: JAX, read-only installations, and thousands of models."""

import gc
import os
import shutil
import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_igsmc as ig
from pymc_igsmc.cores import available_cores
from pymc_igsmc.ode import library

ROOT = Path(ig.__file__).parent


def run(program, **options):
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, **options
    )
    assert not done.returncode, done.stderr
    return np.array(done.stdout.splitlines()[-1].split(), dtype=float)


@pytest.mark.slow
def test_it_runs_where_numba_can_write_no_cache(tmp_path):
    """Files stand where the folders of the cache would go, which stops even a superuser."""
    copy = shutil.copytree(ROOT, tmp_path / ROOT.name, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [copy, *filter(Path.is_dir, copy.rglob("*"))]:
        (folder / "__pycache__").touch()
    (tmp_path / "cache").touch()
    environment = os.environ | {"NUMBA_CACHE_DIR": ""}
    program = (
        "import os, sys, pymc\n"  # the ArviZ of PyMC 5 needs a cache of its own
        "os.environ['XDG_CACHE_HOME'] = os.path.abspath('cache')\n"
        "import pymc_igsmc as ig\n"
        "assert 'jax' not in sys.modules\n"
        "print(ig.ODE(lambda y, t, p: -y, [1], n_states=1).solve([1]).y.item())"
    )
    assert_allclose(run(program, cwd=tmp_path, env=environment), np.exp(-1), rtol=1e-5)


# In a process of its own, as JAX's threads do not survive the forks of other tests.
UNDER_JAX = """
import jax, numpy as np, pymc as pm, pytensor, pytensor.tensor as pt, pymc_igsmc as ig
from pymc.sampling.jax import get_jaxified_graph

times = np.arange(1.0, 6)
ode = ig.ODE(lambda y, t, p: -p[0] * y, times, n_states=1, n_theta=1)
x = pt.scalar()
last = get_jaxified_graph([x], [ode([pytensor.shared(2.0)], [x])[-1, 0]])
second = jax.vmap(jax.grad(jax.grad(lambda x: last(x)[0])))(np.array([0.1, 0.2]))
with pm.Model():
    curve = pm.Deterministic("curve", ode([1.0], [pm.Normal("rate", 0.5, 0.2)])[:, 0])
    pm.Normal("y", curve, 0.05, observed=np.exp(-0.4 * times))
    options = {"nuts_sampler": "numpyro", "progressbar": False, "random_seed": 1}
    rate = pm.sample(1000, tune=300, chains=1, **options).posterior["rate"]
print(*second, float(rate.mean()), float(rate.std()))
"""


@pytest.mark.slow
def test_the_op_under_jax():
    pytest.importorskip("numpyro")
    *second, mean, sd = run(UNDER_JAX, cwd=ROOT.parent)
    assert_allclose(second, 50 * np.exp([-0.5, -1]), rtol=1e-5)
    grid, times = np.linspace(0.1, 0.9, 8001), np.arange(1.0, 6)
    misfit = (((np.exp(-grid[:, None] * times) - np.exp(-0.4 * times)) / 0.05) ** 2).sum(axis=1)
    weights = np.exp(-(misfit + 25 * (grid - 0.5) ** 2) / 2)
    centre = np.average(grid, weights=weights)
    spread = np.sqrt(np.average((grid - centre) ** 2, weights=weights))
    # NUTS gives some 400 effective draws here, so these are five standard errors.
    assert abs(mean - centre) < 0.25 * spread
    assert abs(sd / spread - 1) < 0.18


def test_the_code_of_old_models_is_freed_and_made_again_when_needed(monkeypatch):
    monkeypatch.setattr(library, "_libraries", {})
    monkeypatch.setattr(library, "_MOST_LIBRARIES", 3)
    odes = [ig.ODE(lambda y, t, p, k=k: -k * y, [1.0], n_states=1) for k in range(1, 7)]
    codes = []
    for k, ode in 2 * list(enumerate(odes, 1)):
        assert_allclose(ode.solve([1.0]).y.item(), np.exp(-k), rtol=1e-5)
        equations = ode.solver.equations
        codes.append(
            weakref.ref(library.library_of(equations).code(equations, "slopes", [], False))
        )
    gc.collect()
    assert [code() is not None for code in codes] == [False] * 9 + [True] * 3


FILLED_AHEAD = """
from numba.core import event
from pymc_igsmc.ode.integration import ahead, entries
from pymc_igsmc.smc import linalg

status = ahead.start_helper().wait()
with event.install_recorder("numba:run_pass") as passes:
    entries.explicit_stepper(), entries.stiff_stepper(), linalg.load()
print(status, len(passes.buffer))
"""


@pytest.mark.skipif(available_cores() < 2, reason="The helper needs a second core.")
@pytest.mark.slow
def test_what_the_helper_compiles_is_not_compiled_again(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert run(FILLED_AHEAD, cwd=ROOT.parent, env=environment).tolist() == [0, 0]
