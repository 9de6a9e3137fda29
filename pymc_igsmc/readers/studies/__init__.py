"""Dosing studies, from records in the style of NONMEM, Monolix and nlmixr."""

from pymc_igsmc.readers.studies.reader import read_study

__all__ = ["read_study"]
