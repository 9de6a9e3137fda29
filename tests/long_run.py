"""A run for the tests of checkpoints. As a script, it is killed outright in its third stage."""

import os
import signal
import sys

import numpy as np
import pymc as pm

import pymc_igsmc as ig
from tests.helpers import sample

TIMES = np.arange(1.0, 6)
DATA = np.array([0.62, 0.35, 0.24, 0.13, 0.09])
OPTIONS = {"draws": 60, "chains": 2, "random_seed": 7}


def build(data=DATA, times=TIMES, prior_sd=1.5, **solver):
    ode = ig.ODE(lambda y, t, p: -p * y, times, n_states=1, n_theta=1, **solver)
    with pm.Model() as model:
        curve = ode([1.0], [pm.LogNormal("rate", 0, prior_sd)])[:, 0]
        pm.Normal("y", curve, pm.LogNormal("sigma", -3, 0.5), observed=data)
    return model


def run(folder, model=None, **options):
    return sample(model or build(), checkpoint=folder, **(OPTIONS | options))


def stopping(stop, stage=3):
    class Stopping(ig.MMALAKernel):
        def mutate(self):
            if self.iteration == stage:
                stop()
            super().mutate()

    return Stopping


if __name__ == "__main__":
    run(sys.argv[1], kernel=stopping(lambda: os.kill(os.getpid(), signal.SIGKILL)))
