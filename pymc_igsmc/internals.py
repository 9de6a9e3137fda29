"""The names of PyMC and PyTensor that we rely on and that their manuals do not promise.

Nothing else in the package imports a private name. ``tests/test_internals.py`` checks these, and
the hooks, rewrites and op classes that the package only knows by their names.
"""

import importlib
from typing import Any

import pymc
import pytensor


def find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"pymc-igsmc needs {module}.{name}, which is not there in PyMC {pymc.__version__} with "
            f"PyTensor {pytensor.__version__}. Upgrade pymc-igsmc, or install an earlier PyMC."
        ) from error


# Functions that dispatch on the class of an op.
change_dist_size = find("pymc.distributions.shape_utils", "_change_dist_size")
default_transform = find("pymc.distributions.transforms", "_default_transform")
logprob = find("pymc.logprob.abstract", "_logprob")
support_point = find("pymc.distributions.distribution", "_support_point")
vectorize_node = find("pytensor.graph.replace", "_vectorize_node")

CARRV = find("pymc.distributions.multivariate", "CARRV")
CheckParameterValue = find("pymc.logprob.utils", "CheckParameterValue")
CustomDistRV = find("pymc.distributions.custom", "CustomDistRV")
CustomSymbolicDistRV = find("pymc.distributions.custom", "CustomSymbolicDistRV")
FlatRV = find("pymc.distributions.continuous", "FlatRV")
HalfFlatRV = find("pymc.distributions.continuous", "HalfFlatRV")
HurdleRV = find("pymc.distributions.mixture", "_HurdleRV")
PartialObservedRV = find("pymc.distributions.distribution", "PartialObservedRV")

# Rewrites, by their names in PyTensor's database. The last is there once pymc.dims is imported.
CHECKS_TO_MINUS_INFINITY = "local_check_parameter_to_ninf_switch"
REMOVE_CHECKS = "local_remove_check_parameter"
LOWER_NAMED_DIMENSIONS = "lower_xtensor"

# How PyMC words the checks that refuse a count's mean of exactly 0: those of the beta-binomial, the
# Dirichlet-multinomial and PyMC 5's negative binomial.
COUNT_CHECKS = ("n >= 0, alpha > 0, beta > 0", "a > 0, n >= 0", "mu > 0, alpha > 0")
