"""Checks of single arguments, each returning the value in its plain type."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np


def integer(name: str, value: Any, *, least: int) -> int:
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if not whole or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def number(
    name: str, value: Any, *, above: float, below: float = math.inf, ends: bool = False
) -> float:
    """A number between two others, which it may equal if ``ends``."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        x = float(value)
        if above < x < below or (ends and x in (above, below)):
            return x
    wanted = f"above {above:g}" if below == math.inf else f"between {above:g} and {below:g}"
    raise ValueError(f"{name} must be a number {wanted}, not {value!r}.")


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
