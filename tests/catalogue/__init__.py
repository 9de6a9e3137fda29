"""Test models, each with a posterior and an evidence that do not come from this package.

``CATALOGUE[name].build()`` is the PyMC model and ``CATALOGUE[name].reference()`` the answer.
"""

from tests.catalogue import (
    constraints,
    discrete,
    dynamics,
    likelihoods,
    priors,
    regressions,
    shapes,
)
from tests.catalogue.case import Case, Reference

THEMES = [regressions, shapes, priors, constraints, discrete, likelihoods, dynamics]
CATALOGUE: dict[str, Case] = {case.name: case for theme in THEMES for case in theme.CASES}

__all__ = ["CATALOGUE", "Case", "Reference"]
