"""Test models, each with a posterior and an evidence that do not come from this package.

``SHELF[name].build()`` is the PyMC model and ``SHELF[name].reference()`` the answer.
"""

from . import constraints, discrete, dynamics, likelihoods, priors, regressions, shapes
from .case import Case, Reference

THEMES = [regressions, shapes, priors, constraints, discrete, likelihoods, dynamics]
SHELF: dict[str, Case] = {case.name: case for theme in THEMES for case in theme.CASES}

__all__ = ["SHELF", "Case", "Reference"]
