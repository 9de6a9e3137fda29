"""Numba's cache on disk, where there is a place for one."""

from collections.abc import Callable
from typing import Any


def cached(decorator: Callable[..., Any], *args: Any, **options: Any) -> Callable[[Callable], Any]:
    """``decorator(*args, cache=True, **options)``, which also works on a read-only file system."""

    def compile_(function: Callable) -> Any:
        try:
            return decorator(*args, cache=True, **options)(function)
        except (RuntimeError, OSError):  # any other cause is raised again below
            return decorator(*args, **options)(function)

    return compile_
